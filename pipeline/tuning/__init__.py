"""Racing methods on shared stacks. docs/tuning.md gives the method."""
