"""Internal: typed settings, flags, recipes and validation. Imports no torch."""
