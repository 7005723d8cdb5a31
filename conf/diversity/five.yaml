# The paper's five defocus planes. Each adds the phase φ = π·defocus·(2ρ² − 1).
_target_: drapsweep.solver.model.diversity.Defocus
defocus: [-2, -1, 0, 1, 2]
