"""For generated files and overrides, a study's cells are the jobs that Hydra's own sweeper and compose give."""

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

OWN_KEYS = ["iterations", "polish", "seed"]
VALUES = {
    "iterations": [5, 8, 12, "${oc.decode:${oc.env:STEPS}}", "${n}"],
    "polish": [0, 1, 3, "${iterations}", "${n}"],
    "seed": [1, 2, "${polish}", "${oc.select:absent,7}", "${optics.size}"],
    "n": [4, 6],
    "noise.snr_db": [15, 20, "${iterations}"],
    "optics.size": [64, 128],
    "wavefront.rms": [0.5, 2, "${.first}"],
}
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
    *OWN_KEYS,
    "noise.snr_db",
    "noise.photons",
    "optics.size",
    "optics.na",
    "wavefront.rms",
    "diversity.defocus",
]
FUNCTION_DEFAULTS = {key: keys.KEYS[key].default for key in OWN_KEYS}
MOST_JOBS = 4


def pick(rng, items, count=None):
    order = rng.permutation(len(items))
    return items[order[0]] if count is None else [items[index] for index in order[:count]]


def random_keys(rng):
    content = OmegaConf.create()
    for key in pick(rng, list(VALUES), rng.integers(1, 4)):
        OmegaConf.update(content, key, pick(rng, VALUES[key]))
    return OmegaConf.to_container(content)


def write(name, content, header=""):
    path = Path("mine", f"{name}.yaml")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(header + yaml.safe_dump(content))


def write_files(rng):
    write("noise/low", {"defaults": ["paper", "_self_"], "snr_db": 3, "photons": pick(rng, [1e5, "${optics.size}"])})
    write("common", {"n": 9, "label": "n is ${n}"})
    write("base", {"defaults": pick(rng, ["common", "_self_"], 2), **random_keys(rng)})
    write("sizes/small", {"size": 32})
    for name in "ab":
        defaults = pick(rng, [[], [{"override /noise": "low"}], [{"override /sizes@optics": "small"}]])
        write(f"experiment/{name}", {"defaults": defaults, **random_keys(rng)}, "# @package _global_\n")
    entries = pick(rng, ["base", "_self_", {"sizes@optics": pick(rng, ["small", None])}, {"optional sizes@x": "no"}], 4)
    entries.insert(pick(rng, [0, 0, 1]), "config")
    main = {"defaults": entries + pick(rng, [[], [{"override diversity": "three"}]]), **random_keys(rng)}
    if rng.random() < 0.3:
        key = pick(rng, ["iterations", "noise", "+experiment"])
        main["hydra"] = {"mode": "MULTIRUN", "sweeper": {"params": {key: pick(rng, SWEEPS[key])}}}
    write("main", main)


def random_overrides(rng):
    words = [f"{key}={pick(rng, SWEEPS[key])}" for key in pick(rng, list(SWEEPS), rng.integers(1, 4))]
    for key in pick(rng, list(VALUES), rng.integers(3)):
        if not any(word.startswith(f"{key}=") for word in words):
            words += [f"{pick(rng, ['++'] if key == 'n' else ['', '++'])}{key}='{pick(rng, VALUES[key])}'"]
    words = pick(rng, words, len(words))
    if rng.random() < 0.2 and not any("seed" in word for word in words):
        words.append("~seed")
    return words


def hydras_jobs(words):
    """Hydra has no schema of ours, so its copy of our config has the defaults written in, beneath everything."""
    shutil.copytree(ROOT / "conf", "hydras", ignore=shutil.ignore_patterns("__*"))
    shutil.copytree("mine", "hydras", dirs_exist_ok=True)
    main = yaml.safe_load(Path("hydras/main.yaml").read_text())
    Path("hydras/schema.yaml").write_text(yaml.safe_dump(FUNCTION_DEFAULTS))
    Path("hydras/main.yaml").write_text(yaml.safe_dump(main | {"defaults": ["schema", *main["defaults"]]}))
    with initialize_config_dir(str(Path("hydras").absolute()), version_base="1.3"):
        loader = GlobalHydra.instance().config_loader()
        whole = loader.load_configuration("main", words, RunMode.MULTIRUN)
        parameters = [f"{key}={text}" for key, text in (whole.hydra.sweeper.params or {}).items()]
        overrides = OverridesParser.create(loader).parse_overrides(parameters + words)
        (jobs,) = BasicSweeper.split_arguments(overrides, None)
        configs = [compose("main", job) for job in jobs] if len(jobs) <= MOST_JOBS else []
        return {
            tuple(plain(OmegaConf.select(config, key, default=FUNCTION_DEFAULTS.get(key))) for key in COMPARED)
            for config in configs
        }


def plain(value):
    return tuple(value) if OmegaConf.is_list(value) or isinstance(value, list) else float(value)


def our_cells(words):
    sweep = load_study(["--config-path", "mine", "--config-name", "main", *words]).sweep
    cells = sweep.cells

    def value(cell, key):
        method, condition = cells.specs(cell)
        return plain(sweep.value_in(method if keys.is_method(key) else condition, key))

    return [tuple(value(cell, key) for key in COMPARED) for cell in range(len(cells))]


@pytest.mark.parametrize("seed", range(10))
def test_our_study_is_hydras_multirun(seed, monkeypatch):
    monkeypatch.setenv("STEPS", "11")
    rng = np.random.default_rng(seed)
    jobs = set()
    while not jobs:
        shutil.rmtree("hydras", ignore_errors=True)
        write_files(rng)
        words = random_overrides(rng)
        jobs = hydras_jobs(words)
    assert sorted(our_cells(words)) == sorted(jobs), words
