"""Running on the host: scenarios, progress, checkpoints, ensembles and sweeps."""
