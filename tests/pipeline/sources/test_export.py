"""Tests that a function from a notebook is written as source that computes the same, or else is refused."""

import sys
import textwrap

import pytest
from IPython.core.interactiveshell import InteractiveShell

from drapsweep.pipeline.sources.definitions import NoSourceError
from drapsweep.pipeline.sources.export import export_function
from drapsweep.pipeline.sources.saved_code import save_function
from drapsweep.pipeline.worker.usercode import import_target


@pytest.fixture
def notebook(tmp_path, monkeypatch):
    """Return a function that runs cells in a real IPython, which can import `lab_tools`, and returns their `f`."""
    (tmp_path / "lab_tools.py").write_text(
        "SCALE = 5\ndef scaled(x):\n    return SCALE * x\ndef twice(g):\n    return lambda x: g(g(x)) + SCALE\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.setitem(sys.modules, "__main__", sys.modules["__main__"])  # the shell replaces it
    shell = InteractiveShell()

    def run(*cells):
        for cell in cells:
            shell.run_cell(textwrap.dedent(cell), store_history=True).raise_error()
        return shell.user_ns["f"]

    yield run
    sys.modules.pop("lab_tools", None)


CELLS = {
    "function": ["import numpy as np\nK = 2", "def f(x, a=0.5):\n    return np.sqrt(K * x) + a", "K = 3"],
    "lambdas on one line": ["g, f, h = (lambda x: x + 1), (lambda x: x + 2), (lambda x: x + 3)"],
    "nested lambdas": ["f = (lambda a: lambda x: a * x)(3)"],
    "default from a loop": ["fs = [lambda x, a=a: a * x for a in (1.5, 2.5)]\nf = fs[0]"],
    "closure": [
        "def make(a):\n    def step(x):\n        return a * x if x < 1 else step(x - 1)\n    return step",
        "f = make(3)",
    ],
    "partial": ["from functools import partial\ndef g(x, a): return a * x\nf = partial(g, a=float('inf'))"],
    "redefined helper": ["def g(x): return x + 1\nold = g", "def g(x): return x + 2\ndef f(x): return old(g(x))"],
    "mutual recursion": ["def f(x): return g(x - 1) if x else 7\ndef g(x): return 2 * f(x)"],
    "arrays": [
        "import numpy as np\nr = np.random.default_rng()\nW = r.random((40, 40)).T\nv = r.random(3).astype('f4')",
        "T = {'a': [v, np.float32(0.1)], 2: {1j}}",
        "def f(x): return float(x * W[1].sum() + T['a'][0].sum() + T['a'][1])",
    ],
    "library's object": [
        "from scipy.interpolate import CubicSpline\nS = CubicSpline([0, 1, 3], [1, 0, 2])\nf = lambda x: float(S(x))"
    ],
    "submodule": ["import xml.dom.minidom", "def f(x): return xml.dom.minidom.parseString('<a/>').toxml() + __name__"],
    "path as a default": ["from drapsweep.solver import DataFile", "def f(x, w=DataFile('w.npy')): return w, type(w)"],
    "instance": [
        "class Base:\n    RATE = 2\n    def __init__(self, a): self.a = a",
        "class Step(Base):\n    def __init__(self): super().__init__(3)\n"
        "    def __call__(self, x): return self.RATE * self.a * x",
        "f = Step()\nf.a = 4",
    ],
    "bound method": [
        "class A:\n    @property\n    def k(self): return 3\n    def m(self, x): return self.k * x\nf = A().m"
    ],
    "dataclass": [
        "from dataclasses import dataclass\n@dataclass(frozen=True)\nclass C:\n    a: float = 1\nc = C(2.5)",
        "def f(x): return c.a * x",
    ],
    "named tuple": [
        "from typing import NamedTuple\nclass P(NamedTuple):\n    a: int\np = P(4)\ndef f(x): return p.a * x"
    ],
    "own decorator": [
        "import functools\ndef plus(g):\n    @functools.wraps(g)\n    def w(*a): return g(*a) + 1\n    return w",
        "@plus\ndef f(x): return 2 * x",
    ],
    "library's decorator": [
        "from drapsweep.solver import load_once\n@load_once(keep=2)\ndef g(n): return n + 1\ndef f(x): return g(3) * x"
    ],
    "module with the same names": [
        "import lab_tools\nfrom lab_tools import twice\nSCALE = 2\nlab_tools.SCALE = 7",
        "def g(x): return lab_tools.scaled(x) + SCALE\nf = twice(g)",
    ],
}


@pytest.mark.parametrize("cells", CELLS.values(), ids=CELLS)
def test_the_exported_source_computes_the_same(notebook, cells):
    function = notebook(*cells, "SECRET = 'not needed'")
    target, files = export_function(function, "algorithm_mine", "mine")
    assert not any("not needed" in text for text in files.values())
    with import_target(target, {file.removesuffix(".py"): (file, text) for file, text in files.items()}) as again:
        assert again(2) == function(2)


def test_a_function_keeps_its_comments(notebook):
    source = "def f(x, rate=1e-3):\n    # Take a small step.\n    return x + rate"
    _, files = export_function(notebook(source), "algorithm_mine", "mine")
    assert source in files["algorithm_mine.py"]


@pytest.mark.parametrize(
    ("cell", "reason"),
    [
        ("exec('def f(x): return x')", "Python has kept no source of f"),
        ("class A:\n    k = 1\nA.k = 2\ndef f(x): return A.k", "has been changed since it was defined"),
        (
            "def make():\n    n = 0\n    def a():\n        nonlocal n\n        n += 1\n"
            "    return lambda x: (a(), n)\nf = make()",
            "share the nonlocal variable n",
        ),
    ],
)
def test_what_source_cannot_give_is_refused(notebook, cell, reason):
    with pytest.raises(NoSourceError, match=reason):
        export_function(notebook(cell), "algorithm_mine", "mine")


def test_a_file_that_was_edited_after_its_import_is_not_taken_for_the_source(notebook, tmp_path):
    function = notebook("from lab_tools import scaled as f")
    file = tmp_path / "lab_tools.py"
    file.write_text(file.read_text().replace("SCALE * x", "SCALE ** x"))
    with pytest.raises(NoSourceError, match="no longer has the source that scaled was compiled from"):
        export_function(function, "algorithm_mine", "mine")


def test_a_docstring_is_no_edit_but_a_value_is(notebook):
    def save(cell):
        return save_function("algorithm", "mine", notebook(cell), "")

    first = save("K = 2\ndef f(x):\n    return K * x")
    assert first.does_the_same_as(save("def f(x):\n    'Double it.'\n    return K*x"))
    assert not first.does_the_same_as(save("K = 3"))


def test_a_value_that_a_class_reads_from_a_file_is_an_edit(notebook, tmp_path):
    def save(rate):
        (tmp_path / "rate.txt").write_text(rate)
        cell = "import numpy as np\nclass f:\n    RATE = np.loadtxt('rate.txt')\n    def __call__(self): ..."
        return save_function("algorithm", "mine", notebook(cell), "")

    assert save("1").does_the_same_as(save("1"))
    assert not save("1").does_the_same_as(save("2"))
