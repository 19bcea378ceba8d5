"""Internal: the reward hook, its workers, its server and its client."""
