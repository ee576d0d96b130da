"""`minimize`: many runs, over cores and devices, with checkpoints and derivatives."""
