"""The launch scripts, on a real SLURM."""
