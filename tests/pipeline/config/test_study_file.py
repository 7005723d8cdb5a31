"""Seeded property tests that study.yaml alone describes exactly the study in a store, however often it was widened.

A store is widened when a later command in the same folder asks for values that it does not have yet.
"""

from pathlib import Path

import numpy as np
import pytest
from studies import identities

from drapsweep.pipeline import InputError
from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.config.study_file import format_search_path, format_study_file
from drapsweep.pipeline.execution.resume import widen_sweep
from drapsweep.pipeline.store.formats import read_sweep, sweep_attributes
from drapsweep.pipeline.study.rounding import snap_to_known
from drapsweep.pipeline.study.variables import Status

# A user's algorithm and noise. Their parameters become keys, with names and values that are awkward to write as YAML.
STEP = """
def step(y, P_A, P_B, relaxation={value}, Gain=1.5, mode="1e3", window=(1, {value}), table=None, cap: float = None):
    return P_A(P_B(y))
"""
NOISE = """
def hiss(images, rng, Level=0.1, photons=5.0, note="costs ${5}"):
    return images
"""
# The possible values of each key. A random command takes some of them.
VALUES = {
    "algorithm": ["drap", "raar", "ap", "mine", "my.other"],
    "relaxation": [0.2, 0.5, 0],
    "algorithm.Gain": [1.5, 2],
    "algorithm.mode": ["fast", "'007'"],
    "algorithm.table.a": [1, 2],
    "optics": ["paper", "bench"],
    "optics.wavelength": ["633nm", "700nm"],
    "diversity": ["five", "two", "stage"],
    "diversity.defocus.0": [-2, -1.5],
    "diversity.scale": [1, 2],
    "noise": ["paper", "camera", "none", "hiss"],
    "noise.photons": [1e5, 1e6],
    "noise.level": [0.1, 0.3],
    "wavefront": ["zernike", "file"],
    "polish": [20, 0, "${iterations}"],
    "iterations": [100, 7],
}
# Settings that give a sweep another shape than a plain grid, and last, the settings that undo them.
SHAPES = [
    {"relaxation": "interval(0,1)", "sample": 3},
    {"algorithm": "raar,mine,drap", "relaxation": "0.5,0.5,0", "zip": "[algorithm,relaxation]"},
    {"algorithm": "drap,my.other", "noise": "paper,hiss", "exclude": "[{algorithm:drap,noise:hiss}]"},
    {"algorithm": "drap,mine", "relaxation.mine": 0.25},
    {"noise": "paper,camera", "noise.photons.camera": 1e4},
    {"zip": "null", "exclude": "null", "sample": "null"},
]


@pytest.fixture
def home():
    """Create the user's folder, with their own choices and code.

    Its raar.yaml replaces the built-in one only for commands that are given `--config-dir=shadow`.
    """
    files = {
        "conf/algorithm/mine.yaml": "_target_: mine.step\ntable: {a: 1, B: x}\nrelaxation_range: [0.1, 1]",
        "conf/algorithm/my.other.yaml": "_target_: other.step\ntable: {a: 2}\nmode: slow",
        "conf/optics/bench.yaml": "na: 0.2",
        "conf/noise/hiss.yaml": "_target_: hiss.hiss",
        "conf/wavefront/file.yaml": "_target_: drapsweep.solver.wavefronts.PhaseMap\nfile: map.npy\nscale: 1",
        "conf/mine.py": STEP.format(value=0.3),
        "conf/other.py": STEP.format(value=0.4),
        "conf/hiss.py": NOISE,
        "shadow/algorithm/raar.yaml": "_target_: my_raar.step",
        "shadow/my_raar.py": STEP.format(value=0.7),
    }
    for name, text in files.items():
        Path("home", name).parent.mkdir(parents=True, exist_ok=True)
        Path("home", name).write_text(text)
    np.save("home/map.npy", np.zeros((8, 8)))
    Path("elsewhere").mkdir()
    return Path("home").absolute()


def random_settings(rng, earlier):
    """Return the settings of the next command: the earlier ones, with a few keys changed, added or removed."""
    chosen = dict(earlier)
    for key in rng.choice(list(VALUES), rng.integers(1, 4), replace=False):
        values = VALUES[key]
        chosen[key] = ", ".join(str(values[index]) for index in rng.permutation(len(values))[: rng.integers(1, 4)])
    if rng.random() < 0.4:
        chosen |= SHAPES[rng.integers(len(SHAPES))]
    if rng.random() < 0.3:
        chosen.pop(rng.choice(list(chosen)[1:]))  # never the first key, optics.size
    return chosen


def describe(sweep):
    """Return everything that decides the results of a sweep's runs, in a form that ignores the order of its values."""
    runs = set(identities(sweep.cells))
    targets = {(group, each.name): each.target for group, named in sweep.choices.items() for each in named.values()}
    return runs, targets, sweep.fingerprints, sweep.trial_numbers


def widen_stored_sweep(stored, requested):
    """Return the sweep that a finished store would record after the requested sweep is run in it."""
    status = np.full((len(stored.cells), 1), Status.DONE)
    return read_sweep(
        sweep_attributes(widen_sweep(stored, snap_to_known(stored, requested), Path("out"), lambda: status))
    )


@pytest.mark.parametrize("seed", range(8))
def test_the_file_alone_gives_the_stored_study(seed, home, monkeypatch):
    rng = np.random.default_rng(seed)
    stored = None
    chosen = {"optics.size": 32, "algorithm": rng.choice(["mine", "drap, my.other", "raar"])}
    folders = []
    widenings = 0
    while widenings < 4:
        monkeypatch.chdir(home)
        asked = random_settings(rng, chosen)
        config_dirs = ["--config-dir=conf", "--config-dir=shadow"][: rng.choice([1, 1, 1, 2])]
        try:
            study = load_study([*config_dirs, *(f"{key}={values}" for key, values in asked.items())])
            stored = widen_stored_sweep(stored or study.sweep, study.sweep)
        except InputError:  # the random command is refused, for example because it changes a fixed key
            continue
        chosen = asked
        widenings += 1
        folders = list(dict.fromkeys([*study.needed_folders, *folders]))
        # From another folder and without --config-dir, the file must give the same study, and widen it no further.
        monkeypatch.chdir(home.parent / "elsewhere")
        Path("study.yaml").write_text(format_study_file(stored) + format_search_path(stored, folders), "utf-8")
        alone = load_study(["study.yaml"]).sweep
        assert describe(alone) == describe(stored)
        assert describe(widen_stored_sweep(stored, alone)) == describe(stored)


def test_a_real_run_writes_a_file_that_gives_the_stored_study(run, home, monkeypatch):
    monkeypatch.chdir(home)
    shared = ["--config-dir=conf", "trials=2", "optics=bench", "label=first try", "report.metric=field_error"]
    run(*shared, "algorithm=drap,ap,mine", "relaxation=0.2")
    stored = read_sweep(run(*shared, "algorithm=raar").attrs)
    assert stored.values_for("drap", "algorithm.relaxation") == [0.2]
    monkeypatch.chdir(home.parent / "elsewhere")
    alone = load_study([str(home / "out/study.yaml")])
    assert describe(alone.sweep) == describe(stored)
    assert alone.options.label == "first try"
    assert alone.options.report_metric == "field_error"
