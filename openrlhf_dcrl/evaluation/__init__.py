"""Internal: scoring a model on benchmarks."""
