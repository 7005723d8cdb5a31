"""Advice for a command that cannot share a store, because the two have different values of a key that is not swept.

For example, the store has `polish=20` and the command has `polish=5`. The advice is then to sweep both values, or else
to keep the stored value. Several keys may differ, and changing one can uncover the next. So the advice is tried out
before it is given.
"""

import shlex
from collections.abc import Callable

from drapsweep.pipeline.config.parse.config_log import suppress_log
from drapsweep.pipeline.config.parse.python_arguments import sweep_argument
from drapsweep.pipeline.config.study import Study, load_study
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.differences import ConflictError
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.units import with_unit
from drapsweep.pipeline.study.values import distinct, sort_if_numeric
from drapsweep.solver.errors import InputError

Join = Callable[[Study], object]  # raises InputError if the given study cannot share the store


def _find_resolving_arguments(
    study: Study, stored: Sweep, first: ConflictError, join: Join, *, sweeps_both: bool
) -> tuple[list[str], list[ConflictError]]:
    """Return extra arguments that let the study share the store, and the conflicts that those arguments resolve.

    The list of arguments is empty if none were found. Each key in conflict is set to the stored values. With
    `sweeps_both`, the key also keeps the command's values, provided that it can be swept and has an effect.
    """
    _, verb, *typed = shlex.split(study.command)
    arguments: dict[str, str] = {}
    conflicts = [first]
    # Give up on a conflict that has no key, or that the advice did not resolve. Give up on a zipped key too, since
    # new values would no longer pair with those of the other zipped keys.
    while (key := conflicts[-1].key) and key not in (*arguments, *study.sweep.zipped):
        values = stored.values(key)
        if sweeps_both and keys.can_be_swept(key) and study.sweep.depends_on(key):
            values = sort_if_numeric(distinct(values + study.sweep.values(key)))
        arguments[key] = sweep_argument(key, with_unit(values, stored.unit(key) or study.sweep.unit(key)))
        file_key = f"{key}.file"
        if key in keys.GROUPS and stored.choices_accepting(file_key) and not study.sweep.choices_accepting(file_key):
            # The file has no default, so the advice must name it.
            arguments[file_key] = sweep_argument(file_key, stored.values(file_key))
        try:
            with suppress_log():
                join(load_study([*typed, *arguments.values()], verb, study.functions))
        except ConflictError as conflict:
            conflicts.append(conflict)
        except InputError:
            break
        else:
            return list(arguments.values()), conflicts
    return [], conflicts


def explain_conflict(study: Study, stored: Sweep, conflict: ConflictError, join: Join) -> InputError:
    """Return the error to show for a conflict, with the arguments that would resolve it if there are any."""
    for sweeps_both in (True, False):
        arguments, conflicts = _find_resolving_arguments(study, stored, conflict, join, sweeps_both=sweeps_both)
        if not arguments:
            continue
        # A key that has no effect on the command, such as iterations under a budget, is not what the user changed.
        sweepable = [each for each in conflicts if keys.can_be_swept(each.key) and study.sweep.depends_on(each.key)]
        cause = (sweepable or conflicts)[0]
        action = "sweep both with" if sweeps_both and sweepable else "match the store with"
        return InputError(f"{cause} Either {action} {shlex.join(arguments)}, or choose another output=.")
    return InputError(f"{conflict} Choose another output=.")
