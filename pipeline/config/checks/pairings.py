"""The checks that each instrument of a study suits the wavefront and the refinement that it is paired with.

For example, `wavefront=segments` and `refinement.basis=segments` need a pupil with several segments.
"""

import contextlib
import itertools
from collections.abc import Hashable, Iterator

import numpy as np

from drapsweep.pipeline.study.cells import CellTable
from drapsweep.pipeline.study.effects import INSTRUMENT
from drapsweep.pipeline.study.keys import BASIS
from drapsweep.pipeline.study.settings import ConditionSpec, MethodSpec
from drapsweep.pipeline.worker.components import Attachments, build_choice, build_simulator, open_method
from drapsweep.solver.errors import InputError
from drapsweep.solver.model.bases import evaluate_basis, find_basis
from drapsweep.solver.model.bench import Bench
from drapsweep.solver.model.zernike import TERMS
from drapsweep.solver.protocols import keyword_only_arguments
from drapsweep.solver.simulation.stack import bind_segments

_CASES_TRIED = 16  # the most wavefronts, and the most bases, that are tried on a pupil before the study starts


def _stated_pupil_key(condition: ConditionSpec) -> Hashable:
    return condition.optics.identity, condition.pupil.identity, condition.options.pupil_edge


def _basis_key(method: MethodSpec) -> Hashable:
    """Return a value that is equal for methods with the same bases, or None if a method has only Zernike terms."""
    own = (stage.options[BASIS] for stage in method.algorithm.resolved_stages if BASIS in stage.options)
    names = frozenset({method.options.refinement.basis, *own})
    keyed = method.keyed_choices.get("basis")
    return (names, keyed and keyed.identity) if keyed or names != {"zernike"} else None


@contextlib.contextmanager
def _refusals_only(condition: ConditionSpec, group: str = "pupil") -> Iterator[None]:
    """Return a context that names the choice from a group in an InputError, and ignores any other error.

    A user's code that fails here may still work on the workers.
    """
    try:
        yield
    except InputError as error:
        size = condition.optics.parameters.get("size")
        raise InputError(
            f"With {group}={condition.choices[group].name}{f' optics.size={size}' if size else ''}: {error}"
        ) from None
    except Exception:
        return


def _check_wavefronts(conditions: list[ConditionSpec], attachments: Attachments) -> None:
    built_in = {each.wavefront.name: each.wavefront for each in conditions if each.wavefront.is_built_in}
    names = {
        name for name, each in built_in.items() if "segments" in keyword_only_arguments(build_choice(each, attachments))
    }
    cases = {
        (_stated_pupil_key(each), each.wavefront.name): each for each in conditions if each.wavefront.name in names
    }
    for condition in itertools.islice(cases.values(), _CASES_TRIED):
        with _refusals_only(condition):
            simulator = build_simulator(condition, attachments)
            true = simulator.true_instrument
            bind_segments(simulator.wavefront, true)(true.optics, true.aperture, np.random.default_rng(0))


def _check_bases(cells: CellTable, attachments: Attachments) -> None:
    keys = [_basis_key(method) for method in cells.methods]
    cases: dict[Hashable, tuple[MethodSpec, ConditionSpec]] = {}
    for cell in np.flatnonzero(np.array([key is not None for key in keys])[cells.method]).tolist():
        spec, condition = cells.specs(cell)
        cases.setdefault((keys[cells.method[cell]], _stated_pupil_key(condition)), (spec, condition))
        if len(cases) == _CASES_TRIED:
            break
    for spec, condition in cases.values():
        with _refusals_only(condition), open_method(spec, attachments) as method:
            instrument = build_simulator(condition, attachments).instrument
            for basis in {stage.options.refinement.basis for stage in method.all_stages}:
                evaluate_basis(find_basis(basis), instrument, TERMS)


def check_instrument_fits(cells: CellTable, attachments: Attachments) -> None:
    """Raise InputError if a method is to fit the instrument under a condition whose diversity does not allow that."""

    def fits_instrument(method: MethodSpec) -> bool:
        own = (stage.options.get(INSTRUMENT) for stage in method.algorithm.resolved_stages)
        return method.options.refinement.instrument or any(own)

    used = np.unique(cells.condition[np.array(list(map(fits_instrument, cells.methods)))[cells.method]])
    conditions = (cells.conditions[index] for index in used.tolist())
    cases = {(each.pupil.name, each.diversity.name, each.planes): each for each in conditions}
    for condition in itertools.islice(cases.values(), _CASES_TRIED):
        with _refusals_only(condition, "diversity"):
            Bench.from_instrument(build_simulator(condition, attachments).instrument)


def check_wavefronts_and_bases(cells: CellTable, attachments: Attachments) -> None:
    """Raise InputError if a wavefront or a basis cannot be used on its pupil, or if a basis returns unusable modes."""
    _check_wavefronts(cells.conditions, attachments)
    _check_bases(cells, attachments)
