"""The optical model: optics, Zernike terms, pupils, diversity, M, and a stack to solve. docs/model.md defines it."""
