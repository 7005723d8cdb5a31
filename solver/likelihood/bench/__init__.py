"""This package fits the instrument together with the pupil, for a measured stack or in a study.

The *bench* is the true state of the instrument: its focus, NA, blur, the shift of each plane and so on. The *stated*
values are those that the user gave. docs/methods/measured.md describes the method. Read the modules in this order:

1. `parameters` lists the bench's parameters, with their limits and priors.
2. `model` computes the images from those parameters.
3. `descent` adds the priors and the limits to the optimiser.
4. `strategy` is the entry point, and decides what is fitted in which order. It uses `effects`.
5. `findings` turns the finished fit into values with standard errors.
"""
