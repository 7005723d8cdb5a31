"""A Hydra app that solves one stack with the textbook NumPy solver, and writes the phase error to a file.

The `study` benchmark sweeps it with Hydra's own multirun, as a baseline for drapsweep's pipeline.
"""

from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig


@hydra.main(config_path=None, version_base="1.3")
def main(config: Any) -> None:
    from benchmarks.textbook import run_textbook_drap
    from drapsweep.solver import Optics
    from drapsweep.solver.model.diversity import Defocus
    from drapsweep.solver.model.pupils import Circular
    from drapsweep.solver.phase.coefficients import fit_coefficients
    from drapsweep.solver.simulation.noise import PaperNoise
    from drapsweep.solver.simulation.stack import Simulator, StackOptions
    from drapsweep.solver.simulation.wavefronts import RandomZernike

    stated_instrument, true_instrument = StackOptions().build_instruments(
        Optics(0.25, 0.633, 0.44, 256), Circular(), Defocus((-2, -1, 0, 1, 2))
    )
    stack = Simulator(0, stated_instrument, true_instrument, RandomZernike(1), PaperNoise(10, 1e12)).stack(config.trial)
    # 100 iterations of DRAP, and then 20 of alternating projection as the polish.
    field = run_textbook_drap(stack.problem, [config.relaxation] * 100 + [0] * 20)
    Path(HydraConfig.get().runtime.output_dir, "error.txt").write_text(
        str(stack.truth.phase_error(stated_instrument, fit_coefficients(stated_instrument, field)))
    )


if __name__ == "__main__":
    main()
