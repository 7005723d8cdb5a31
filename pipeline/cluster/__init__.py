"""Workers, on this machine or in a batch queue, and the way to them. See docs/clusters.md."""
