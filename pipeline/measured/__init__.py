"""Retrieval of the wavefront from a measured stack, which is the work of `drapsweep retrieve`.

A stack is a set of images of one point source, usually a bead, at several focus positions. Each image is a plane. Read
the modules in the order in which `pipeline/api/retrieve.py` uses them:

1. `request` turns the command's arguments into a `RetrievalRequest`, with help from `parsers`.
2. `frames` reads the images, and gives each plane its position along the focus.
3. `calibrate` centres the stack and builds the model of the instrument. It uses `beads` and `source` to choose a
   bead, `cleaning` to find bad pixels, `focusing` to find the focus, and `defocus_cone` to predict the blur.
4. `fit` retrieves the pupil. `bench_values` describes the fitted instrument, and `trust` judges the result.
5. `outputs` and `page` write the result files and the HTML report.

docs/methods/measured.md describes the method.
"""
