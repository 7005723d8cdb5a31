"""One run of a study as a Hydra app with the NumPy solver, for Hydra's own multirun to sweep."""

from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig


@hydra.main(config_path=None, version_base="1.3")
def main(config: Any) -> None:
    from benchmarks.textbook import textbook_drap
    from drapsweep.solver import Optics
    from drapsweep.solver.model.diversity import Defocus
    from drapsweep.solver.model.pupils import Circular
    from drapsweep.solver.phase.coefficients import smoothed
    from drapsweep.solver.simulation.noise import PaperNoise
    from drapsweep.solver.simulation.stack import Simulator, StackOptions
    from drapsweep.solver.simulation.wavefronts import RandomZernike

    told, true = StackOptions().instruments(Optics(0.25, 0.633, 0.44, 256), Circular(), Defocus((-2, -1, 0, 1, 2)))
    stack = Simulator(0, told, true, RandomZernike(1), PaperNoise(10, 1e12)).stack(config.trial)
    field = textbook_drap(stack.problem, [config.relaxation] * 100 + [0] * 20)
    Path(HydraConfig.get().runtime.output_dir, "error.txt").write_text(
        str(stack.truth.phase_error(told, smoothed(told, field)))
    )


if __name__ == "__main__":
    main()
