"""Internal: what a run shows: the terminal, trackers and the report."""
