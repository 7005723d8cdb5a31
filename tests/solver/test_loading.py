"""Tests of `load_once` in one process. Its use on workers is tested in tests/pipeline/worker/test_data_files.py."""

import random
import threading
import weakref

import numpy as np
import pytest
from stacks import optics

from drapsweep.solver import InputError, load_once
from drapsweep.solver.kernel import clock


def make_loader(value, **options):
    """Return a new copy of a loader, as each run has one."""

    @load_once(**options)
    def load(argument=None):
        return np.array([value])

    return load


def test_copies_share_a_result_unless_their_values_or_arguments_differ():
    first = make_loader(1)(np.arange(3))
    assert make_loader(1)(argument=np.arange(3)) is first
    assert make_loader(1)(np.arange(4)) is not first
    assert make_loader(2)(np.arange(3)) == [2]
    assert make_loader(1)(optics(64)) is make_loader(1)(optics(64))
    assert make_loader(1)(optics(64)) is not make_loader(1)(optics(128))


@pytest.mark.parametrize("kind", [str, lambda path: path])
def test_a_file_that_an_argument_names_is_loaded_again_when_it_changes(tmp_path, kind):
    load = load_once(lambda path: np.loadtxt(path))
    path = tmp_path / "a.txt"
    path.write_text("1")
    assert load(kind(path)) is load(kind(path))
    path.write_text("22")
    assert load(kind(path)) == 22


def test_a_loader_that_changes_its_own_values_still_runs_once():
    calls = []
    load = load_once(lambda: calls.append(1))
    load(), load()
    assert calls == [1]


def test_the_result_that_was_used_longest_ago_is_freed():
    load = make_loader(3, keep=2)
    first, second = weakref.ref(load(1)), weakref.ref(load(2))
    load(1), load(3)
    assert first() is not None
    assert second() is None


def test_loading_does_not_depend_on_the_global_random_states_or_change_them():
    load = load_once(lambda which: (random.random(), np.random.rand()))  # noqa: NPY002
    loaded = []
    for seed in (1, 2):
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        loaded.append(load(seed))
        assert random.random() == random.Random(seed).random()
        assert np.random.rand() == np.random.RandomState(seed).rand()  # noqa: NPY002
    assert loaded[0] == loaded[1]


def test_a_run_cannot_change_a_shared_array():
    with pytest.raises(ValueError, match="read-only"):
        load_once(lambda: {"layers": [np.zeros(2)]})()["layers"][0] += 1


def test_the_clock_stands_still_during_nested_loads(monkeypatch):
    class Time:
        seconds = 0.0

        def perf_counter(self):
            return self.seconds

    time = Time()
    monkeypatch.setattr(clock, "time", time)
    monkeypatch.setattr(clock, "_paused_time", type(clock._paused_time)())
    inner = load_once(lambda: setattr(time, "seconds", 100.0))
    load_once(lambda: inner())()
    assert (time.seconds, clock.now()) == (100, 0)


def test_bad_uses_are_refused():
    with pytest.raises(InputError, match="keep=0 cannot be used"):
        load_once(keep=0)
    with pytest.raises(InputError, match="load_once was given 8"):
        load_once(8)
    with pytest.raises(InputError, match="cannot compare"):
        make_loader(1)(threading.Lock())
