"""The Hydra tree: one small file for each choice."""
