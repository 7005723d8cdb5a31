"""What runs on a worker: plain settings in, records out. It imports neither Hydra nor Dask nor the store."""
