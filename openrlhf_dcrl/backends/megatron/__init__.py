"""Internal: the Megatron backend."""
