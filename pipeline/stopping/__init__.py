"""Studies that stop themselves. docs/stopping.md gives the rules."""
