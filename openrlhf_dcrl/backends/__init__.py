"""Internal: what runs inside a trainer rank."""
