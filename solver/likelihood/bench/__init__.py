"""Fitting the instrument together with the pupil, for a measured stack. docs/measured.md gives the method."""
