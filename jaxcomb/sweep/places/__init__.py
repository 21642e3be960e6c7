"""Where shards run: on this machine, on Slurm or on Dask."""
