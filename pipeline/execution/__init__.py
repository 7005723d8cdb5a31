"""Getting runs done: the cluster, the window of Dask tasks, and saving what comes back."""
