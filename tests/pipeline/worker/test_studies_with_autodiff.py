"""Tests of whole solvers that use JAX or PyTorch, in studies on real workers."""

import re

import numpy as np
import pytest
from studies import ROOT, assert_same_results, runs_per_invocation, write_algorithm

from drapsweep.pipeline import run_study

pytestmark = [pytest.mark.slow, pytest.mark.autodiff]

JAX = """
import jax
import jax.numpy as jnp

def mine(images, start, M, P_chi, callback):
    gradient = jax.grad(lambda x: ((jnp.abs(M(x)) - jnp.sqrt(images.clip(0))) ** 2).sum() / 2)

    def step(_, x):
        x = P_chi(x - gradient(x).conj())
        callback(x)
        return x

    return jax.lax.fori_loop(0, 10**6, step, jnp.asarray(start))
"""
STUDY = ["optics.size=64", "noise=none", "budget=301", "trials=3", "algorithm=mine"]


def example_in_the_manual():
    page = (ROOT / "docs" / "reference" / "own-code.md").read_text("utf-8")
    return re.search(r"```python\n([^`]*def adam[^`]*)```", page)[1].replace("def adam", "def mine")


@pytest.mark.parametrize("library", ["jax", "torch"])
def test_a_solver_gives_the_same_from_a_file_as_a_function_and_with_a_timeout(library, client, tmp_path):
    pytest.importorskip(library)
    source = JAX if library == "jax" else example_in_the_manual()
    folder = write_algorithm(tmp_path / "code", source)
    from_file = run_study([*folder, *STUDY, "output=file"], client)
    assert (from_file.transforms >= 300).all()
    assert (from_file.transforms <= 301).all()
    assert (from_file.phase_error < 0.05).all()
    assert_same_results(run_study([*folder, *STUDY, "output=guarded", "timeout=100"], client), from_file)
    notebook = {"__name__": "__main__"}
    exec(source, notebook)
    as_function = run_study([*STUDY, "output=function"], client, algorithms=[notebook["mine"]])
    np.testing.assert_array_equal(as_function.phase_error, from_file.phase_error)
    np.testing.assert_array_equal(as_function.transforms, from_file.transforms)


@pytest.mark.parametrize("library", ["jax.numpy", "torch"])
def test_a_function_that_uses_an_array_of_the_library_resumes_until_the_array_changes(library, client):
    module = pytest.importorskip(library)
    kept = []

    def study(value):
        weight = module.asarray([value])
        kept.append(weight)  # so that the next one has another address
        algorithms = {"mine": lambda: (1, 1 + float(weight[0]), -0.5, -0.5, 0.5)}
        return run_study([*STUDY, "output=out"], client, algorithms=algorithms)

    study(0.5)
    assert sum(runs_per_invocation(study(0.5))) == 3
    with pytest.raises(ValueError, match="has changed"):
        study(0.25)
