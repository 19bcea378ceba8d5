"""Internal: vLLM engine pools and the weight sync into them."""
