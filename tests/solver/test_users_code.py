"""Which code is the user's own, and what is read of its objects."""

import dataclasses
import importlib
import sys

import pytest

from drapsweep.solver.projection.scheme import Scheme
from drapsweep.solver.reach import Reach, is_installed

LIBRARY = ("library/__init__.py", "library/inner/__init__.py", "library/inner/gains.py", "lone.py")
OWN = ("mine.py", "one.py", "editable/__init__.py")


@pytest.fixture
def target(tmp_path, monkeypatch):
    """A folder as `pip install --target` leaves it, with the user's own files beside the packages."""
    files = dict.fromkeys(LIBRARY + OWN, "def gain():\n    return 0.125\n")
    files["library-1.0.dist-info/RECORD"] = "".join(f"{name},sha256=0,0\r\n" for name in LIBRARY)
    files["editable.egg-info/SOURCES.txt"] = "editable/__init__.py\n"
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    yield tmp_path
    for name in ("library", "library.inner", "library.inner.gains", "lone", "mine", "one", "editable"):
        sys.modules.pop(name, None)


@pytest.mark.parametrize("name", ["library", "library.inner", "library.inner.gains", "lone"])
def test_what_pip_has_put_in_any_folder_is_installed(target, name):
    gain = importlib.import_module(name).gain
    assert is_installed(name)
    assert gain.__code__ not in Reach(lambda: gain()).codes


@pytest.mark.parametrize("name", ["mine", "one", "editable"])
def test_files_beside_it_are_the_users_own(target, name):
    gain = importlib.import_module(name).gain
    assert not is_installed(name)
    assert gain.__code__ in Reach(lambda: gain()).codes


def test_a_record_that_cannot_be_read_is_passed_over(target):
    (target / "broken-1.0.dist-info" / "RECORD").mkdir(parents=True)
    assert not is_installed(importlib.import_module("mine").__name__)


class Settings:
    """Its `__getattr__` raises KeyError for a name that it lacks."""

    def __init__(self, **values):
        self.values = values

    def __getattr__(self, name):
        return self.values[name]

    def __call__(self): ...


class Proxy:
    """It has no `__dict__`, and answers to every name."""

    __slots__ = ("gain",)

    def __init__(self, gain):
        self.gain = gain

    def __getattr__(self, name):
        return 1.0


@dataclasses.dataclass(slots=True)
class Base:
    gain: float


@dataclasses.dataclass(slots=True)
class Derived(Base):
    other: float = 0.0


class OneSlot:
    __slots__ = "gain"

    def __init__(self, gain):
        self.gain = gain


@pytest.mark.parametrize("kind", [Settings, Proxy, Derived, OneSlot])
def test_what_an_object_holds_is_reached(kind):
    settings = kind(gain=0.375)

    def step(y, P_A, P_B):
        return settings.gain * P_A(P_B(y))

    assert 0.375 in Reach(step).values
    assert Scheme.of(step).can_take_sums
    assert Scheme.of(step).is_counted
