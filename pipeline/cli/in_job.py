"""What a detached driver's job runs. Its log gets what the command would have printed."""

import sys

from drapsweep.pipeline.cli import DONE, main


def _drive(words: list[str]) -> int:
    from drapsweep.pipeline.api.run import run_loaded
    from drapsweep.pipeline.api.tune import tune_loaded
    from drapsweep.pipeline.cli.commands import print_results, print_tuned
    from drapsweep.pipeline.cluster.relay import Baton, Leg
    from drapsweep.pipeline.store.dataset import open_dataset

    leg = Leg.taking(Baton.of(words))
    if leg is None:
        return DONE
    if leg.verb == "tune":
        tuned = leg.run(tune_loaded)
        return DONE if tuned is None else print_tuned(tuned)
    output = leg.run(run_loaded)
    return DONE if output is None else print_results(open_dataset(output, load=False))


if __name__ == "__main__":
    sys.exit(main(command=_drive))
