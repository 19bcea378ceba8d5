"""Internal: the election, its rewards and the gate, as pure functions."""
