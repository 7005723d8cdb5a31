"""The program that a driver job runs, for a study that was submitted with `cluster.detach=true`.

The job's log gets what `drapsweep run`, `tune` or `find` would have printed. See `cluster/driver_chain.py`.
"""

import sys

from drapsweep.pipeline.cli import DONE, main


def _run_driver_job(arguments: list[str]) -> int:
    """Continue the submitted study, print its results if this job finishes it, and return the exit status."""
    from drapsweep.pipeline.api.find import find_in_loaded_study
    from drapsweep.pipeline.api.run import run_loaded_study
    from drapsweep.pipeline.api.tune import tune_loaded_study
    from drapsweep.pipeline.cli.commands import print_limits, print_results, print_tuned
    from drapsweep.pipeline.cluster.driver_chain import DriverJob, Handoff
    from drapsweep.pipeline.store.dataset import open_dataset

    job = DriverJob.take_over(Handoff.from_arguments(arguments))
    if job is None:
        return DONE
    if job.verb == "tune":
        tuned = job.run(tune_loaded_study)
        return DONE if tuned is None else print_tuned(tuned)
    if job.verb == "find":
        found = job.run(find_in_loaded_study)
        return DONE if found is None else print_limits(found)
    output = job.run(run_loaded_study)
    return DONE if output is None else print_results(open_dataset(output, load=False))


if __name__ == "__main__":
    sys.exit(main(command=_run_driver_job))
