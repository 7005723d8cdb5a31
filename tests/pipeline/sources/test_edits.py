"""Tests of which edits to a user's files keep a study's finished runs, and which are refused."""

import json
import zipfile
from pathlib import Path

import pytest
from studies import ROOT, SMALL, runs_per_invocation, write_algorithm

from drapsweep.pipeline import InputError, merge_studies, open_study, run_study
from drapsweep.pipeline.sources.effective_code import effective_code

MAIN = '''\
"""My algorithms."""
import numpy as np
from helpers import weight

SCALE = 0.9


def damp(value):
    return SCALE * value


def unused():
    return 1


def mine(relaxation=0.5):
    """Return DRAP's coefficients."""
    lam = damp(relaxation) * weight()
    return 1, 1 + lam, -lam, -lam, float(np.abs(lam))
'''
HELPERS = "def weight():\n    return 1.0\n\n\ndef spare():\n    return 2\n"
STEP = "def mine(relaxation=0.5):\n    return 1, 1 + relaxation, -relaxation, -relaxation, relaxation\n"


def code(main=MAIN, helpers=HELPERS, **others):
    files = {"main.py": main, "helpers.py": helpers} | {f"{name}.py": text for name, text in others.items()}
    return effective_code("main.mine", files)


@pytest.mark.parametrize(
    "edited",
    [
        "# a comment\n\n" + MAIN,
        MAIN.replace("My algorithms", "Mine, which eval and getattr").replace("Return DRAP's coefficients", "unused"),
        MAIN.replace("SCALE * value", "(\n        SCALE*value  # damped\n    )"),
        MAIN.replace("return 1\n", "return globals()\n"),
        MAIN.replace("def unused():\n    return 1\n", ""),
        MAIN + "\ndef other(y, rate: float = 2 * SCALE):\n    return damp(y)\n",
        MAIN + "\nclass Momentum:\n    rate = 0.1\n    @staticmethod\n    def f(): ...\n",
        MAIN + "\nfrom dataclasses import dataclass\n@dataclass(frozen=True)\nclass Other:\n    rate: float = 1\n",
        "import scipy.ndimage, math\nSIZE = 3\n" + MAIN + "\ndef smooth(x):\n    return scipy.ndimage.zoom(x, SIZE)\n",
        MAIN + "\ndef other():\n    import extra\n",
        MAIN + "\nif __name__ == '__main__':\n    print(unused())\n",
    ],
)
def test_a_harmless_edit_leaves_the_effective_code(edited):
    assert edited != MAIN
    assert code(edited, HELPERS.replace("2", "3  # three"), extra="print()") == code()


@pytest.mark.parametrize(
    "edited",
    [
        MAIN.replace("0.9", "0.8"),
        MAIN.replace("0.5", "0.6"),
        MAIN.replace("return 1, 1", "return 1.0, 1"),
        MAIN.replace("SCALE * value", "SCALE + value"),
        MAIN.replace("relaxation=", "relaxation: int = "),
        MAIN.replace("def damp", "@np.vectorize\ndef damp"),
        MAIN.replace("import numpy as np", "import jax.numpy as np"),
        MAIN + "\nSCALE = 0.1\n",
        MAIN + "\ndef float(x):\n    return 0\n",
        MAIN + "\ndef damp(x):\n    return 0\n",
        MAIN + "\nnp.seterr(all='raise')\n",
        MAIN + "\nmine.better = 'higher'\n",
        MAIN + "\nignored = np.random.seed(1)\n",
        MAIN + "\ndef other(x=np.random.seed(1)): ...\n",
        MAIN + "\nclass Other:\n    np.random.seed(1)\n",
        MAIN + "\nimport patches\n",
        MAIN + "\nfrom math import *\n",
        MAIN + "\nif __name__ == '__main__':\n    pass\nelse:\n    SCALE = 0\n",
    ],
)
def test_an_edit_that_can_matter_changes_the_effective_code(edited):
    assert code(edited) != code()


@pytest.mark.parametrize(
    "source",
    [
        "def mine(kind): return globals()[kind]()\ndef a(): return 1",
        "def mine(kind): return eval(kind)\ndef a(): return 1",
        "import sys\ndef mine(kind): return getattr(sys.modules[__name__], kind)()\ndef a(): return 1",
        "import main\ndef mine(): return getattr(main, 'a')()\ndef a(): return 1",
        "import main as me, library\ndef mine(): return library.call(me)\ndef a(): return 1",
        "import pickle\ndef mine(file): return pickle.load(file)\nclass Net:\n    size = 1",
        "import torch\ndef mine(file): return torch.load(file)\nclass Net:\n    size = 1",
        "ALL = []\ndef cache(f): ALL.append(f)\n@cache\ndef a(): return 1\ndef mine(): return ALL[0]()",
        "class Base: ...\nclass A(Base):\n    size = 1\ndef mine(): return Base.__subclasses__()",
        "def mine(): return X\ndef set():\n    global X\n    X = 1\nset()",
        "LIMIT = 1\ndef mine(x: 'Annotated[float, Interval(0, LIMIT)]'): ...",
        "def mine():\n    '1'\n    return float(mine.__doc__)",
        "def mine(): return len(open(__file__).read())  # 1",
        "def a(): return 1\ndef __getattr__(name): return a",
    ],
)
def test_code_that_is_reached_indirectly_counts(source):
    assert code(source.replace("1", "2")) != code(source)


def test_a_helper_counts_wherever_it_is_imported():
    edited = HELPERS.replace("1.0", "0.5")
    assert code(helpers=edited) != code()
    inside = "def mine():\n    import helpers\n    return helpers.weight()"
    assert code(inside, edited) != code(inside) == code(inside, HELPERS.replace("2", "3"))

    def in_package(helpers):
        files = {"lab/__init__.py": "from .steps import mine", "lab/steps.py": "from .tools import *\nmine = weight"}
        return effective_code("lab.mine", files | {"lab/tools.py": helpers})

    assert in_package(edited) != in_package(HELPERS) == in_package(f"{HELPERS}# the end")


def test_a_study_keeps_its_runs_until_an_edit_can_matter(run, tmp_path):
    arguments = [*write_algorithm(tmp_path / "mine", STEP), "algorithm=mine,ap"]
    first = run(*arguments, "trials=2")
    write_algorithm(tmp_path / "mine", f"# DRAP\n{STEP}\n\ndef other():\n    return 0\n")
    assert runs_per_invocation(run(*arguments, "trials=3")) == [4, 2]
    assert set(open_study("out").run_settings.values.flat) == set(first.run_settings.values.flat)
    # A command that does not list the algorithm finds it too, to add a variable to its runs.
    assert run("algorithm=ap", "trials=3", "bound=true", "fill=true").bound.notnull().all()
    run(*arguments, "first_trial=3", "trials=1", "output=later")
    assert merge_studies("out", "later", output="both").sizes["trial"] == 4
    write_algorithm(tmp_path / "mine", STEP.replace("1 +", "1.1 +"))
    with pytest.raises(InputError, match="The source of algorithm=mine has changed"):
        run(*arguments, "trials=3")
    run(*arguments, "trials=3", "recompute=mine")
    write_algorithm(tmp_path / "mine", STEP)
    with pytest.raises(InputError, match="The source of algorithm=mine has changed"):
        run(*arguments, "trials=3")


def test_a_module_on_the_python_path_is_tracked_with_its_helpers(run, tmp_path, monkeypatch):
    library = tmp_path / "library"
    library.mkdir()
    (library / "rates.py").write_text("RATE = 0.5\n")
    monkeypatch.syspath_prepend(library)
    source = f"import sys\nsys.path.append({str(library)!r})\nfrom rates import RATE\n{STEP.replace('0.5', 'RATE')}"
    arguments = [*write_algorithm(tmp_path / "mine", source), "algorithm=mine", "trials=1"]
    run(*arguments)
    (library / "rates.py").write_text("RATE = 0.5  # a comment\n")
    assert runs_per_invocation(run(*arguments)) == [1, 0]
    (library / "rates.py").write_text("RATE = 0.25\n")
    with pytest.raises(InputError, match="The source of algorithm=mine has changed"):
        run(*arguments)


def test_a_store_of_the_last_release_allows_harmless_edits_once_it_has_been_resumed(client):
    fixtures = ROOT / "tests" / "support" / "format-2"
    with zipfile.ZipFile(fixtures / "stores.zip") as stores:
        stores.extractall(".", [name for name in stores.namelist() if name.startswith("interrupted/")])
    Path("interrupted/mine").rename("mine")
    command = json.loads((fixtures / "commands.json").read_text())["interrupted"]
    arguments = [*SMALL, *command[1:], "output=interrupted/finished"]
    file = Path("mine/their_code.py")
    original = file.read_text()
    file.write_text(f"# a comment\n{original}")
    with pytest.raises(InputError, match="undo it, run the command once, and make the edit again"):
        run_study(arguments, client)
    for text in (original, f"# a comment\n{original}"):
        file.write_text(text)
        assert runs_per_invocation(run_study(arguments, client))[-1] == 0
