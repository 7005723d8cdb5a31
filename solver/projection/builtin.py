"""The table of the built-in algorithms, by name. Each algorithm also has a config file in conf/algorithm."""

from collections.abc import Callable
from typing import Any

from drapsweep.solver.projection.algorithms import ap, cyclic, dr, drap, hio, kmdr, raar
from drapsweep.solver.projection.descents import lbfgs, wirtinger
from drapsweep.solver.projection.rivals import admm, cdr, difference_map, fast_ap, misell, scheduled_raar

_PAPER_ALGORITHMS = (ap, dr, kmdr, hio, raar, drap, cyclic)
_RIVALS = (cdr, difference_map, fast_ap, scheduled_raar, admm, wirtinger, lbfgs, misell)
ALGORITHMS: dict[str, Callable[..., Any]] = {each.__name__: each for each in (*_PAPER_ALGORITHMS, *_RIVALS)}
