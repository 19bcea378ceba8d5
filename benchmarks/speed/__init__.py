"""Internal: the speed and memory benchmarks. Each part is a module with `measure(options) -> list[Figure]`."""
