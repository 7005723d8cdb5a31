"""Advice for a command that cannot share a store, because it has another value of a fixed key.

Several keys may differ, and changing one can uncover the next. So the advice is tried before it is given.
"""

import shlex
from collections.abc import Callable

from drapsweep.pipeline.config.parse.mappings import sweep_word
from drapsweep.pipeline.config.parse.notes import unsaid
from drapsweep.pipeline.config.study import Study, load_study
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.differences import ConflictError
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import distinct, ordered
from drapsweep.solver.errors import InputError

Join = Callable[[Study], object]  # raises InputError if the study cannot share the store


def _try_words(
    study: Study, stored: Sweep, first: ConflictError, join: Join, *, sweeps_both: bool
) -> tuple[list[str], list[ConflictError]]:
    """Return words that let the study join the store, and the conflicts that they end; no words if none were found.

    Each key in conflict gets the stored values. With `sweeps_both` it keeps the command's too, if they have an
    effect.
    """
    _, verb, *typed = shlex.split(study.command)
    words: dict[str, str] = {}
    conflicts = [first]
    while (key := conflicts[-1].key) and key not in (*words, *study.sweep.zipped):
        values = stored.values(key)
        if sweeps_both and keys.can_be_swept(key) and study.sweep.depends_on(key):
            values = ordered(distinct(values + study.sweep.values(key)))
        words[key] = sweep_word(key, values)
        file_key = f"{key}.file"
        if key in keys.GROUPS and stored.choices_accepting(file_key) and not study.sweep.choices_accepting(file_key):
            words[file_key] = sweep_word(file_key, stored.values(file_key))  # which has no default
        try:
            with unsaid():
                join(load_study([*typed, *words.values()], verb, study.functions))
        except ConflictError as conflict:
            conflicts.append(conflict)
        except InputError:
            break
        else:
            return list(words.values()), conflicts
    return [], conflicts


def explain_conflict(study: Study, stored: Sweep, conflict: ConflictError, join: Join) -> InputError:
    """Return the error to show for a conflict, with the words that would end it if there are any."""
    for sweeps_both in (True, False):
        words, conflicts = _try_words(study, stored, conflict, join, sweeps_both=sweeps_both)
        if not words:
            continue
        # A key that has no effect on the command, such as iterations under a budget, is not what the user changed.
        swept = [each for each in conflicts if keys.can_be_swept(each.key) and study.sweep.depends_on(each.key)]
        cause = (swept or conflicts)[0]
        action = "sweep both with" if sweeps_both and swept else "keep"
        return InputError(f"{cause} Either {action} {shlex.join(words)}, or choose another output=.")
    return InputError(f"{conflict} Choose another output=.")
