"""Internal: starting Ray, placing processes on nodes, and waiting for them."""
