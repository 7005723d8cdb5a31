"""Tests of telling a user's own code from installed packages, and of finding the objects that the code uses."""

import dataclasses
import importlib
import sys

import pytest

from drapsweep.solver.projection.scheme import Scheme
from drapsweep.solver.reachability import ReachableObjects, is_installed

LIBRARY = ("library/__init__.py", "library/inner/__init__.py", "library/inner/gains.py", "lone.py")
OWN = ("mine.py", "one.py", "editable/__init__.py")


@pytest.fixture
def install_folder(tmp_path, monkeypatch):
    """Make an importable folder as `pip install --target` leaves it, with the user's own files beside the packages."""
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
def test_a_module_in_pips_record_counts_as_installed_in_any_folder(install_folder, name):
    gain = importlib.import_module(name).gain
    assert is_installed(name)
    assert gain.__code__ not in ReachableObjects(lambda: gain()).codes


@pytest.mark.parametrize("name", ["mine", "one", "editable"])
def test_files_beside_installed_packages_are_the_users_own(install_folder, name):
    gain = importlib.import_module(name).gain
    assert not is_installed(name)
    assert gain.__code__ in ReachableObjects(lambda: gain()).codes


def test_an_unreadable_install_record_is_ignored(install_folder):
    (install_folder / "broken-1.0.dist-info" / "RECORD").mkdir(parents=True)
    assert not is_installed(importlib.import_module("mine").__name__)


class Settings:
    """A callable object whose `__getattr__` raises KeyError, not AttributeError, for a missing name."""

    def __init__(self, **values):
        self.values = values

    def __getattr__(self, name):
        return self.values[name]

    def __call__(self): ...


class Proxy:
    """An object that has no `__dict__`, and returns a value for any attribute name."""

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
def test_an_objects_attributes_are_found_however_it_stores_them(kind):
    settings = kind(gain=0.375)

    def step(y, P_A, P_B):
        return settings.gain * P_A(P_B(y))

    assert 0.375 in ReachableObjects(step).values
    assert Scheme.from_callable(step).accepts_stack_sums
    assert Scheme.from_callable(step).is_counted
