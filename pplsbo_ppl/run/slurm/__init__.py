"""Each solve as a SLURM job."""
