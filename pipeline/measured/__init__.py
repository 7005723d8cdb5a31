"""The wavefront of a measured stack. docs/measured.md is the guide."""
