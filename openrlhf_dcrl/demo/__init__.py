"""Internal: the small model and task behind `dcrl demo`."""
