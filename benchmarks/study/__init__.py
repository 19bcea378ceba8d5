"""A controlled comparison of the methods on two small tasks: `python -m benchmarks.study`."""
