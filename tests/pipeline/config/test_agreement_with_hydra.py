"""Tests that a study's cells are the jobs of Hydra's own multirun, for random config files and overrides.

A cell is one combination of the swept values.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml
from hydra import compose, initialize_config_dir
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import OmegaConf
from studies import ROOT

from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.study import keys

# The keys whose defaults are declared in Python, and so are in none of the built-in config files.
PYTHON_KEYS = ["iterations", "polish", "seed"]
# The single values that a file or an override may give to each key. `n` is a user's own key, for interpolations.
VALUES = {
    "iterations": [5, 8, 12, "${oc.decode:${oc.env:STEPS}}", "${n}"],
    "polish": [0, 1, 3, "${iterations}", "${n}"],
    "seed": [1, 2, "${polish}", "${oc.select:absent,7}", "${optics.size}"],
    "n": [4, 6],
    "noise.snr_db": [15, 20, "${iterations}"],
    "optics.size": [64, 128],
    "wavefront.rms": [0.5, 2, "${.first}"],
}
# The sweeps that an override may give to each key or group.
SWEEPS = {
    "iterations": ["5,9", "range(4,9,4)", "sort(9,3)", "int(2.5,7.5)", "shuffle(range(2,4))", "tag(a,choice(6,7))"],
    "polish": ["0,2", "${iterations},30", "sort(range(0,4,2),reverse=true)"],
    "n": ["2,3"],
    "noise.snr_db": ["float(range(10,30,10))", "range(0.5,1,0.25)"],
    "noise": ["paper,low", "glob([pa*,lo*])", "low"],
    "diversity": ["glob(t*)", "glob(*e,exclude=[st*,th*])"],
    "optics": ["{na:0.2,size:32}", "{size:32},{size:16,na:0.3}"],
    "+experiment": ["a", "a,b", "[a,b]", "glob(*)"],
}
COMPARED = [
    *PYTHON_KEYS,
    "noise.snr_db",
    "noise.photons",
    "optics.size",
    "optics.na",
    "wavefront.rms",
    "diversity.defocus",
]
PYTHON_DEFAULTS = {key: keys.KEYS[key].default for key in PYTHON_KEYS}
MAX_JOBS = 4  # a larger sweep is drawn again, because Hydra composes each job separately


def pick(rng, items, count=None):
    """Return one random item, or with `count`, a list of that many distinct items in random order."""
    order = rng.permutation(len(items))
    return items[order[0]] if count is None else [items[index] for index in order[:count]]


def random_keys(rng):
    """Return the content of a config file that sets one to three keys."""
    content = OmegaConf.create()
    for key in pick(rng, list(VALUES), rng.integers(1, 4)):
        OmegaConf.update(content, key, pick(rng, VALUES[key]))
    return OmegaConf.to_container(content)


def write_config(name, content, header=""):
    path = Path("mine", f"{name}.yaml")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(header + yaml.safe_dump(content))


def write_files(rng):
    """Write a random tree of config files to ./mine, with main.yaml as its primary config."""
    write_config(
        "noise/low", {"defaults": ["paper", "_self_"], "snr_db": 3, "photons": pick(rng, [1e5, "${optics.size}"])}
    )
    write_config("common", {"n": 9, "label": "n is ${n}"})
    write_config("base", {"defaults": pick(rng, ["common", "_self_"], 2), **random_keys(rng)})
    write_config("sizes/small", {"size": 32})
    for name in "ab":
        defaults = pick(rng, [[], [{"override /noise": "low"}], [{"override /sizes@optics": "small"}]])
        write_config(f"experiment/{name}", {"defaults": defaults, **random_keys(rng)}, "# @package _global_\n")
    entries = pick(rng, ["base", "_self_", {"sizes@optics": pick(rng, ["small", None])}, {"optional sizes@x": "no"}], 4)
    entries.insert(pick(rng, [0, 0, 1]), "config")
    main = {"defaults": entries + pick(rng, [[], [{"override diversity": "three"}]]), **random_keys(rng)}
    if rng.random() < 0.3:
        key = pick(rng, ["iterations", "noise", "+experiment"])
        main["hydra"] = {"mode": "MULTIRUN", "sweeper": {"params": {key: pick(rng, SWEEPS[key])}}}
    write_config("main", main)


def random_overrides(rng):
    arguments = [f"{key}={pick(rng, SWEEPS[key])}" for key in pick(rng, list(SWEEPS), rng.integers(1, 4))]
    for key in pick(rng, list(VALUES), rng.integers(3)):
        if not any(argument.startswith(f"{key}=") for argument in arguments):
            arguments += [f"{pick(rng, ['++'] if key == 'n' else ['', '++'])}{key}='{pick(rng, VALUES[key])}'"]
    arguments = pick(rng, arguments, len(arguments))
    if rng.random() < 0.2 and not any("seed" in argument for argument in arguments):
        arguments.append("~seed")
    return arguments


def compose_hydra_jobs(arguments):
    """Return the values of `COMPARED` in each job of Hydra's multirun, or an empty set if there are too many jobs.

    Hydra does not know the defaults that are declared in Python. So it gets a copy of the config files, with those
    defaults in a file that has the lowest priority.
    """
    shutil.copytree(ROOT / "conf", "for_hydra", ignore=shutil.ignore_patterns("__*"))
    shutil.copytree("mine", "for_hydra", dirs_exist_ok=True)
    main = yaml.safe_load(Path("for_hydra/main.yaml").read_text())
    Path("for_hydra/schema.yaml").write_text(yaml.safe_dump(PYTHON_DEFAULTS))
    Path("for_hydra/main.yaml").write_text(yaml.safe_dump(main | {"defaults": ["schema", *main["defaults"]]}))
    with initialize_config_dir(str(Path("for_hydra").absolute()), version_base="1.3"):
        loader = GlobalHydra.instance().config_loader()
        whole = loader.load_configuration("main", arguments, RunMode.MULTIRUN)
        parameters = [f"{key}={text}" for key, text in (whole.hydra.sweeper.params or {}).items()]
        overrides = OverridesParser.create(loader).parse_overrides(parameters + arguments)
        (jobs,) = BasicSweeper.split_arguments(overrides, None)
        configs = [compose("main", job) for job in jobs] if len(jobs) <= MAX_JOBS else []
        return {
            tuple(to_comparable(OmegaConf.select(config, key, default=PYTHON_DEFAULTS.get(key))) for key in COMPARED)
            for config in configs
        }


def to_comparable(value):
    """Return a list as a tuple and a number as a float, so that values from Hydra and from drapsweep compare equal."""
    return tuple(value) if OmegaConf.is_list(value) or isinstance(value, list) else float(value)


def load_cells(arguments):
    """Return the values of `COMPARED` in each cell of the study that drapsweep loads."""
    sweep = load_study(["--config-path", "mine", "--config-name", "main", *arguments]).sweep
    cells = sweep.cells

    def value(cell, key):
        method, condition = cells.specs(cell)
        return to_comparable(sweep.value_in(method if keys.is_method_key(key) else condition, key))

    return [tuple(value(cell, key) for key in COMPARED) for cell in range(len(cells))]


@pytest.mark.parametrize("seed", range(10))
def test_the_cells_of_a_study_are_the_jobs_of_hydras_multirun(seed, monkeypatch):
    monkeypatch.setenv("STEPS", "11")
    rng = np.random.default_rng(seed)
    jobs = set()
    while not jobs:
        shutil.rmtree("for_hydra", ignore_errors=True)
        write_files(rng)
        arguments = random_overrides(rng)
        jobs = compose_hydra_jobs(arguments)
    assert sorted(load_cells(arguments)) == sorted(jobs), arguments
