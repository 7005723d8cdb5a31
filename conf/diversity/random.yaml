# Random phase masks, the same in every trial.
_target_: drapsweep.solver.model.diversity.RandomMasks
planes: 5
seed: 0
