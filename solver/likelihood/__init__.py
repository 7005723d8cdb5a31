"""Maximum likelihood over smooth pupils, and the Cramér–Rao bound. docs/refinement.md gives the method."""
