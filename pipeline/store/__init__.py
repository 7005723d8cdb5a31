"""The study folder: a Zarr store with one writer, which a kill at any moment leaves whole. See docs/store.md."""
