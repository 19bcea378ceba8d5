"""Internal: the program behind examples/scripts/launch.sh. Like `cli`, it is an entry point: nothing imports it."""
