"""Internal: the backend built on OpenRLHF's DeepSpeed actor."""
