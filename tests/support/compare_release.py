"""This script checks that two installations of drapsweep give the same results on seeded random studies.

    OLD_PYTHON compare_release.py record old
    NEW_PYTHON compare_release.py record new
    NEW_PYTHON compare_release.py compare old new
    NEW_PYTHON compare_release.py reopen old

A scenario is one command, or a few commands on one output. It depends only on the seed and on its number, so `--only`
can repeat any scenario. A theme is a function that sets up the feature that a scenario tests. In a report, A is the
first recording, and B is the second recording or the installation that reopens A.

The script uses only public names, so that it runs with any release. Results are compared bit for bit, so both
recordings need the same kind of CPU and the same libraries. Recordings are pickles: read only those that you made.
"""

import argparse
import contextlib
import copy
import fnmatch
import gc
import json
import logging
import pickle
import random
import shlex
import shutil
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import dask
import numpy as np
import xarray as xr
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_limits

from drapsweep.pipeline import (
    InputError,
    StudyError,
    compare,
    merge_studies,
    open_study,
    plan_study,
    run_study,
    summarize,
    tune_study,
)

# The first value of each key is the one that a study has by default, so that a new axis can include it.
METHODS = {
    "algorithm": ["drap", "ap", "raar", "hio", "dr", "kmdr", "fast_ap", "admm", "cyclic"],
    "relaxation": [0.45, 0.8, 0.2, 0.3, 0.6, 1],
    "iterations": [2, 1, 3],
    "polish": [1, 0, 2],
    "constraint": ["support", "amplitude", "none"],
    "start": ["flat", "random", "near"],
    "backend": ["auto", "numpy"],
}
CONDITIONS = {
    "noise.snr_db": [10, 20, 30, 5],
    "wavefront.rms": [1, 0.5, 0.3],
    "diversity": ["three", "two", "five"],
    "diversity.scale": [1, 0.5, 0.75],
    "pupil": ["circular", "obscured", "gaussian"],
    "model_error.defocus_scale": [1, 0.9, 1.1],
    "optics.size": [32, 64],
    "seed": [0, 1, 7],
}
PLAIN = METHODS | CONDITIONS
VALUES = PLAIN | {
    "noise": ["paper", "none", "camera"],
    "budget": [8, 6, 10],
    "refinement.terms": [37, 6, 9],
    "refinement.likelihood": ["auto", "gaussian", "poisson"],
    "start_distance": [0.01, 0.1, 0.3],
    "algorithm.momentum": [0.7, 0.3, 0.5],
    "algorithm.gain": [1, 0.5, 2],
    "diversity.defocus.0": [-1, -0.5, -1.5],
    "diversity.defocus.1": [0, 0.25, 0.5],
}
INTERVALS = {
    "relaxation": "interval(0,1)",
    "noise.snr_db": "interval(5,30)",
    "wavefront.rms": "tag(log,interval(0.1,1))",
    "diversity.scale": "interval(0.5,1)",
    "diversity.defocus.0": "interval(-1.5,-0.5)",
    "iterations": "interval(1,3)",
}
SMALL = {"optics.size": 32, "diversity": "three", "iterations": 2, "polish": 1}
RACE = {"trials": 3, "tune.first_round": 3, "tune.holdout": 2}
MAX_CELLS = 12
USERS_FILES = {
    "conf/algorithm/mine.yaml": "_target_: their_algorithm.mine\nrelaxation_range: [0.1, 0.9]\n",
    "conf/metric/peak.yaml": "_target_: their_metric.peak\n",
    "conf/their_algorithm.py": """\
def mine(relaxation=0.45, gain=1.0):
    if gain > 1:
        raise ValueError("too much gain")
    weight = 0.9 * gain * relaxation
    return 1, 1 + weight, -weight, -weight, weight
""",
    "conf/their_metric.py": """\
def peak(zernike, true_zernike):
    return 0.9 * float(abs(zernike - true_zernike).max())
""",
}
# Dask's monitoring would take an eighth of a core.
NO_MONITORING = {
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "60s",
    "distributed.admin.tick.interval": "2s",
    "distributed.admin.tick.cycle": "60s",
    "distributed.worker.memory.monitor-interval": "60s",
    "distributed.worker.profile.enabled": False,
}
IN_MEMORY = Path("/dev/shm")  # a store syncs each of its files, which on a disk can take half of the time
OUTCOMES = ["identical", "refused by both", "refused by A only", "refused by B only", "different"]


@dataclass
class Draft:
    """A scenario that is being built: the steps so far, and the next command, which is changed in place."""

    rng: random.Random
    verb: str = "run"
    output: str | None = "out"
    fixed: dict = field(default_factory=lambda: dict(SMALL))  # keys that are written with one value
    axes: dict = field(default_factory=dict)  # keys that are written with a list of values
    zipped: list = field(default_factory=list)
    excluded: list = field(default_factory=list)
    reserved: set = field(default_factory=set)  # keys that something other than `axes` sweeps
    files: dict = field(default_factory=dict)  # the text of each of the user's files, by path
    steps: list = field(default_factory=list)
    changes: list = field(default_factory=list)  # the changes that suit the scenario's themes
    has_views: bool = False  # whether `observe_views` is applied to the results

    def chance(self, share):
        return self.rng.random() < share

    def sweep(self, key, values=None):
        """Make the key an axis, with the given values or two random ones."""
        self.axes[key] = list(values or self.rng.sample(VALUES[key], 2))
        self.fixed.pop(key, None)

    def reserve(self, key, argument=None):
        """Reserve a key that is swept by something other than an axis, such as an interval or a preset."""
        self.reserved.add(key)
        self.axes.pop(key, None)
        self.fixed.pop(key, None)
        if argument is not None:
            self.fixed[key] = argument

    def unswept(self, keys):
        """Return those of the keys that nothing sweeps yet."""
        return [key for key in keys if key not in self.axes and key not in self.reserved]

    def count_cells(self):
        """Return a rough count of the command's cells."""
        lengths = [len(values) for key, values in self.axes.items() if key not in self.zipped[1:]]
        return int(np.prod(lengths)) * 2 ** len(self.reserved)

    def arguments(self):
        arguments = ["--config-dir", "conf"] if self.files else []
        arguments += [f"{key}={','.join(map(str, values))}" for key, values in self.axes.items()]
        arguments += [f"{key}={value}" for key, value in self.fixed.items()]
        if self.zipped:
            arguments.append(f"zip=[{','.join(self.zipped)}]")
        if self.excluded:
            arguments.append(f"exclude={format_flow(self.excluded)}")
        return arguments

    def add_step(self):
        """Append the command, as it is now, to the scenario's steps."""
        self.steps.append(
            {"verb": self.verb, "words": self.arguments(), "output": self.output, "files": dict(self.files)}
        )
        self.fixed.pop("recompute", None)


def format_flow(value):
    """Return a list or a mapping as it is written on Hydra's command line."""
    return json.dumps(value, separators=(",", ":")).replace('"', "")


# Each theme sets up one feature in the first command, and may name the changes that test it.


def plain_axes(draft):
    for keys in draft.rng.choice([[METHODS], [CONDITIONS], [METHODS, CONDITIONS]]):
        draft.sweep(draft.rng.choice(draft.unswept(keys)))


def missing_parameter(draft):
    """Sweep a parameter that only one of two algorithms has."""
    has, key = draft.rng.choice([("drap", "relaxation"), ("raar", "relaxation"), ("fast_ap", "algorithm.momentum")])
    draft.sweep("algorithm", draft.rng.sample([has, draft.rng.choice(["ap", "ap", "dr", "admm"])], 2))
    draft.sweep(key)


def iterations_under_budget(draft):
    draft.sweep("iterations")
    if draft.chance(0.5):
        draft.sweep("budget", draft.rng.choice([["null", 8], [6, 8]]))
    else:
        draft.fixed["budget"] = 8


def unused_method_key(draft):
    if draft.chance(0.3):
        draft.sweep("start_distance")
        draft.sweep("start", ["flat", "near"])
    elif draft.chance(0.5):
        draft.sweep(draft.rng.choice(["refinement.terms", "refinement.likelihood"]))
    else:
        draft.sweep("refinement.terms", [6, 9])
        draft.sweep("refine", ["false", "true"])
        draft.fixed["trials"] = 1


def unused_noise_key(draft):
    draft.sweep("noise", draft.rng.sample(["paper", draft.rng.choice(["none", "none", "camera"])], 2))
    draft.sweep("noise.snr_db")


def zipped(draft):
    pools = draft.rng.choice([[METHODS] * 2, [CONDITIONS] * 2, [METHODS, CONDITIONS], [PLAIN, METHODS, CONDITIONS]])
    length = draft.rng.choice([2, 3])
    for pool in pools:
        key = draft.rng.choice([key for key in pool if key not in draft.reserved and key not in draft.zipped])
        if pool is METHODS and not draft.zipped and draft.chance(0.4):
            key = "algorithm"
        values = draft.rng.sample(VALUES[key], 2)
        draft.sweep(key, [*values, draft.rng.choice(VALUES[key])][:length])
        draft.zipped.append(key)
    draft.changes += [new_point, unzip]


def excluded(draft):
    while len(draft.axes) < 2:
        draft.sweep(draft.rng.choice(draft.unswept(PLAIN)))
    exclude(draft)
    draft.changes += [lift_exclusions, exclude]


def lists_per_algorithm(draft):
    """Give each algorithm its own list of relaxations."""
    draft.sweep("algorithm", ["drap", "raar", *["ap"] * draft.chance(0.4)])
    draft.reserve("relaxation")
    new_lists(draft)
    draft.changes += [new_lists]


def value_per_algorithm(draft):
    """Set the relaxation of one algorithm only."""
    draft.sweep("algorithm", ["drap", draft.rng.choice(["raar", "ap"])])
    draft.fixed["relaxation.drap"] = 0.3
    draft.changes += [sweep_shared_relaxation]


def out_of_range(draft):
    draft.sweep("algorithm", ["drap", draft.rng.choice(["raar", "hio"]), *["ap"] * draft.chance(0.3)])
    draft.sweep("relaxation", [0, draft.rng.choice([0.45, 1])])


def list_element(draft):
    key = draft.rng.choice(["diversity.defocus.0", "diversity.defocus.0", "diversity.defocus.1"])
    if draft.chance(0.25):
        draft.fixed[key] = VALUES[key][1]
    else:
        draft.sweep(key)
    if draft.chance(0.25):
        draft.sweep("diversity", ["three", "five"])


def sampled(draft):
    for key in draft.rng.sample(list(INTERVALS), draft.rng.choice([1, 2])):
        draft.reserve(key, INTERVALS[key])
    draft.fixed["sample"] = draft.rng.choice([2, 3])
    draft.changes += [larger_sample]


def raced(draft):
    draft.rng.choice([missing_parameter, out_of_range, lists_per_algorithm, lambda draft: draft.sweep("relaxation")])(
        draft
    )
    draft.verb = "tune"
    draft.fixed |= RACE
    if draft.chance(0.25):
        draft.sweep("diversity")
        draft.fixed["tune.diversity"] = "true"
    draft.changes += [other_verb]


def searched(draft):
    key = draft.rng.choice(["relaxation", "relaxation", "diversity.scale", "diversity.defocus.0"])
    draft.reserve(key, INTERVALS[key])
    draft.verb = "tune"
    draft.fixed |= RACE | {"tune.runs": 40}
    draft.changes += [longer_search]


def swept_presets(draft):
    keys = draft.rng.sample(draft.unswept(key for key in PLAIN if key != "optics.size"), 2)
    kind = draft.rng.choice(["one key", "several keys", "axes", "other axes"])
    for key in keys[: 1 if kind == "one key" else 2]:
        draft.reserve(key)
    for number, name in enumerate("abc"):
        first, second = ((VALUES[key] * 2)[number : number + 2] for key in keys)
        settings = {
            "one key": {keys[0]: first[0]},
            "several keys": {keys[0]: first[0], keys[1]: second[1]},
            "axes": {keys[0]: first[0], "sweep": {keys[1]: second}},
            "other axes": [
                {keys[0]: first[0], "sweep": {keys[1]: second}},
                {keys[1]: second[0], "sweep": {keys[0]: first}},
            ][number % 2],
        }[kind]
        draft.files[f"conf/experiment/{name}.yaml"] = f"# @package _global_\n{json.dumps(settings)}\n"
    draft.fixed["+experiment"] = "a,b"
    draft.changes += [other_presets]


def interpolated_key(draft):
    """Make one key follow a swept key by interpolation."""
    leader, key = draft.rng.choice(
        [
            ("iterations", "polish"),
            ("iterations", "seed"),
            ("wavefront.rms", "diversity.scale"),
            ("relaxation", "wavefront.rms"),
        ]
    )
    draft.sweep(leader)
    draft.reserve(key, f"${{{leader}}}")


def late_trials(draft):
    draft.fixed["first_trial"] = draft.rng.choice([1, 2, 5])
    draft.changes += [earlier_trials]


def later_bound(draft):
    draft.changes += [add_bound] * 2


def bound_only(draft):
    draft.fixed["bound_only"] = "true"
    draft.sweep(draft.rng.choice(draft.unswept(CONDITIONS)))


def users_algorithm(draft):
    draft.files |= USERS_FILES
    draft.sweep("algorithm", draft.rng.sample(["mine", draft.rng.choice(["drap", "ap"])], 2))
    if draft.chance(0.6):
        draft.sweep(draft.rng.choice(["algorithm.gain", "algorithm.gain", "relaxation"]))
    draft.changes += [edit_algorithm]


def users_metric(draft):
    if draft.chance(0.6):
        add_metric(draft)
        draft.changes += [edit_metric]
    else:
        draft.changes += [add_metric]


def stopped(draft):
    # A rule needs three trials before it stops anything, so these studies have a few more than the others.
    draft.fixed |= {"stop.mcse": draft.rng.choice([0.05, 0.2, 0.5]), "stop.first_round": 3, "trials": 5}
    if draft.chance(0.25):
        draft.sweep("algorithm")
        draft.fixed["stop.settled"] = "true"
    draft.changes += [other_stop]


# Each change turns a command into the next one on the same output.


def resume(draft):
    """Leave the command as it is."""


def other_trials(draft):
    draft.fixed["trials"] = max(1, draft.fixed["trials"] + (1 if draft.verb == "tune" else draft.rng.choice([1, -1])))


def earlier_trials(draft):
    draft.fixed["first_trial"] = draft.rng.choice([0, 0, 3])


def unzipped_axes(draft):
    return [key for key in draft.axes if key not in draft.zipped]


def new_value(draft):
    options = [(key, value) for key in unzipped_axes(draft) for value in VALUES.get(key, [])]
    if options := [(key, value) for key, value in options if value not in draft.axes[key]]:
        key, value = draft.rng.choice(options)
        draft.axes[key] = [*draft.axes[key][draft.chance(0.3) :], value]


def narrow(draft):
    if keys := [key for key in unzipped_axes(draft) if len(draft.axes[key]) > 1]:
        values = draft.axes[draft.rng.choice(keys)]
        values.remove(draft.rng.choice(values))
        draft.excluded = []


def new_axis(draft):
    key = draft.rng.choice(draft.unswept(CONDITIONS if "bound_only" in draft.fixed else PLAIN))
    old = draft.fixed.get(key, VALUES[key][0])
    draft.sweep(key, [old, draft.rng.choice([value for value in VALUES[key] if value != old])])


def other_fixed_value(draft):
    key = draft.rng.choice(draft.unswept(PLAIN))
    draft.fixed[key] = VALUES[key][1]


def new_point(draft):
    for key in draft.zipped:
        draft.axes[key] = [*draft.axes[key][1:], draft.rng.choice(VALUES[key])]
    draft.excluded = []


def unzip(draft):
    for key in draft.zipped:
        draft.axes[key] = list(dict.fromkeys(draft.axes[key]))
    draft.zipped = []


def zip_axes(draft):
    keys = [key for key, values in draft.axes.items() if len(values) == 2 and key in VALUES]
    if len(keys) > 1 and not draft.zipped:
        draft.zipped, draft.excluded = draft.rng.sample(keys, 2), []


def exclude(draft):
    keys = [key for key, values in draft.axes.items() if len(values) > 1]
    keys = draft.rng.sample(keys, min(len(keys), draft.rng.choice([1, 2, 2])))
    point = draft.rng.randrange(2)  # zipped keys must name a point that exists
    if rule := {key: draft.axes[key][point if key in draft.zipped else draft.rng.randrange(2)] for key in keys}:
        if len(keys) > 1 and draft.chance(0.2):
            rule[keys[0]] = [rule[keys[0]]] if keys[0] in draft.zipped else draft.axes[keys[0]][:2]
        draft.excluded = [rule]


def lift_exclusions(draft):
    draft.excluded = []


def new_lists(draft):
    names = draft.rng.choice([["drap", "raar"], ["drap", "raar"], ["drap"]])
    lists = {name: draft.rng.sample(VALUES["relaxation"], draft.rng.choice([1, 2, 2])) for name in names}
    draft.fixed["sweep.relaxation"] = format_flow(lists)


def sweep_shared_relaxation(draft):
    draft.fixed.pop("relaxation.drap", None)
    draft.sweep("relaxation", [0.3, 0.8])


def larger_sample(draft):
    draft.fixed["sample"] += draft.rng.choice([1, 2])


def other_verb(draft):
    if draft.verb == "tune":
        draft.verb = "run"
        draft.fixed = {key: value for key, value in draft.fixed.items() if not key.startswith("tune.")}
    else:
        draft.verb = "tune"
        draft.fixed |= RACE


def longer_search(draft):
    draft.fixed["tune.runs"] += 15


def other_presets(draft):
    draft.fixed["+experiment"] = draft.rng.choice(["a,b,c", "b,c", "c", "b,a", "a"])


def add_bound(draft):
    draft.fixed["bound"] = "true"


def add_metric(draft):
    draft.files = USERS_FILES | draft.files
    draft.fixed["metrics"] = "[peak]"
    if draft.chance(0.4):
        draft.fixed["report.metric"] = "peak"


def edit(draft, file, name):
    draft.files[file] = draft.files[file].replace("0.9", "0.95")
    if draft.chance(0.85):
        draft.fixed["recompute"] = name


def edit_algorithm(draft):
    edit(draft, "conf/their_algorithm.py", "mine")


def edit_metric(draft):
    edit(draft, "conf/their_metric.py", "peak")


def other_stop(draft):
    if draft.chance(0.5):
        draft.fixed["stop.mcse"] = 0.02
    else:
        draft.fixed = {key: value for key, value in draft.fixed.items() if not key.startswith("stop.")}


# Two themes have several outputs, so they write their own series of commands.


def merged(draft):
    """Run two ranges of trials in separate folders and merge them, and sometimes continue the merged study."""
    first = draft.fixed.get("first_trial", 0)
    for output, start in [("one", 0), ("other", draft.rng.choice([2, 2, 1, 3]))]:
        draft.output = output
        draft.fixed |= {"first_trial": first + start, "trials": 2}
        draft.add_step()
    parts = draft.rng.sample(["one", "other"], 2)
    draft.steps.append({"verb": "merge", "words": parts, "output": "out", "files": dict(draft.files)})
    if draft.chance(0.5):
        draft.output = "out"
        draft.fixed |= {"first_trial": first, "trials": 3}
        draft.rng.choice([resume, new_value, new_axis])(draft)
        draft.add_step()


def joined(draft):
    """Run two studies, whose datasets `observe_views` will concatenate."""
    draft.output, draft.has_views = "one", True
    draft.add_step()
    draft.output = "out"
    if draft.chance(0.3):
        draft.fixed["first_trial"] = draft.fixed.get("first_trial", 0) + draft.fixed["trials"]
    elif "algorithm" in unzipped_axes(draft) and not draft.excluded and not draft.reserved:
        draft.axes["algorithm"] = [name for name in ("hio", "kmdr", "dr", "ap") if name not in draft.axes["algorithm"]]
    else:
        other_fixed_value(draft)
    draft.add_step()


MIXABLE = [
    plain_axes,
    missing_parameter,
    iterations_under_budget,
    unused_method_key,
    unused_noise_key,
    value_per_algorithm,
    out_of_range,
]
MIXABLE += [list_element, late_trials, users_metric, users_algorithm]
THEMES = [
    *MIXABLE,
    lists_per_algorithm,
    zipped,
    excluded,
    sampled,
    raced,
    searched,
    swept_presets,
    interpolated_key,
    later_bound,
]
THEMES += [bound_only, stopped, merged, joined, zipped, swept_presets]
CHANGES = [resume, other_trials, new_value, new_value, narrow, new_axis, new_axis, other_fixed_value, zip_axes, exclude]
# A study with two themes of one of these sets would mostly be refused at once, and so test little.
CLASHES = [
    {value_per_algorithm, out_of_range, lists_per_algorithm, missing_parameter},
    {value_per_algorithm, raced},
    {late_trials, stopped},
]


def build_scenario(seed, number):
    """Build the scenario with this number.

    The themes take turns, so that a few dozen scenarios cover them all. Each is mixed with random others.
    """
    theme = THEMES[number % len(THEMES)]
    draft = Draft(random.Random(f"{seed} {number}"))
    draft.fixed["trials"] = draft.rng.choice([1, 2, 2, 3])
    draft.has_views = draft.chance(0.25)
    if theme not in (searched, bound_only) and draft.chance(0.6):
        draft.rng.choice([other for other in MIXABLE if not any({theme, other} <= each for each in CLASHES)])(draft)
    if theme not in (merged, joined):
        theme(draft)
    own_changes = list(draft.changes)
    extras = [(plain_axes, 0.3 if draft.axes else 0.8), (zip_axes, 0.1), (exclude, 0.15)]
    for extra, share in extras if theme not in (searched, bound_only) else [(new_axis, 0.4)]:
        trial = copy.deepcopy(draft)
        if trial.chance(share):
            extra(trial)
        draft.rng = trial.rng
        draft = trial if trial.count_cells() <= max(MAX_CELLS, draft.count_cells()) else draft
    if theme in (merged, joined):
        theme(draft)
    else:
        later = draft.rng.choice([0, 0, 1, 1, 1, 1, 1, 2] if own_changes else [0] * 8 + [1, 1, 2, 3])
        if theme is searched and not later:
            draft.output = None  # a search has no plan, so only running it shows its default folder
        draft.add_step()
        for step in range(later):
            is_own = own_changes and draft.chance(0.3 if step else 0.8)
            change = draft.rng.choice(own_changes if is_own else CHANGES)
            (narrow if change is new_axis and draft.count_cells() > MAX_CELLS else change)(draft)
            draft.add_step()
            if change is other_fixed_value:  # this change is refused, and every later command would be too
                break
    return {"number": number, "theme": theme.__name__, "steps": draft.steps, "has_views": draft.has_views}


# The observations of a command are a flat mapping from the kind of observation to plain values and arrays.


def without_folder(text):
    return text.replace(str(Path.cwd()), ".")


def attempt(function, *arguments):
    """Call the function, and return (result, None) or (None, error message).

    The message of an unexpected error starts with CRASH.
    """
    try:
        return function(*arguments), None
    except (InputError, StudyError) as error:
        return None, without_folder(f"{type(error).__name__}: {error}")
    except Exception as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        return None, without_folder(f"CRASH in {frame.name}: {type(error).__name__}: {error}")


def plain_array(values):
    """Return the values as an array, with the working directory removed from any text."""
    values = np.asarray(values)
    if values.dtype.kind in "OUT":
        return np.array([without_folder(str(each)) for each in values.ravel()], object).reshape(values.shape)
    return values


def observe_frame(name, frame):
    columns = [column for column in frame if "seconds" not in column]
    return {f"{name}: columns": columns} | {
        f"{name}: column {column}": plain_array(frame[column]) for column in columns
    }


def observe_table(name, function, *arguments):
    frame, refusal = attempt(function, *arguments)
    return {f"{name}: refusal": refusal} if refusal else observe_frame(name, frame)


def main_metric(results):
    return "bound" if "bound_only: true" in results.attrs["config"] else "phase_error"


def observe_results(results):
    observations = {
        "dimensions": list(results.sizes.items()),
        "config": without_folder(results.attrs["config"]),
        "runs computed": computed(results),
    }
    for name, variable in results.variables.items():
        if name != "seconds":
            observations[f"{'coordinate' if name in results.coords else 'variable'} {name}"] = plain_array(
                variable.values
            )
    observations["dimensions of the variables"] = {name: variable.dims for name, variable in results.variables.items()}
    observations |= observe_table("summary", summarize, results, main_metric(results))
    if "peak" in results:
        observations |= observe_table("summary of a user's metric", summarize, results, "peak")
    return observations


def observe_store(output):
    results, refusal = attempt(lambda: open_study(output).load())
    return {"opening: refusal": refusal} if refusal else observe_results(results)


def observe_views(results, other):
    """Observe the tables of selections, masks and joins of the results, or of their joins with `other`."""
    swept = [name for name in results.status.dims if name != "trial"] or ["trial"]
    first, last = swept[0], swept[-1]

    def concat(parts, dimension):
        return xr.concat(parts, dimension, join="outer", data_vars="all", coords="different", compat="equals")

    def indices(dimension):
        return xr.DataArray(np.arange(results.sizes[dimension]), dims=dimension)

    views = {
        "whole": lambda: results,
        "one value": lambda: results.isel({first: -1}),
        "reversed": lambda: results.isel({last: slice(None, None, -1)}),
        "masked": lambda: results.where((indices(first) > 0) | (indices("trial") > 0)),
        "rejoined": lambda: concat([results.isel({last: slice(1, None)}), results.isel({last: [0]})], last),
    }
    if other is not None:
        views = {
            "joined along a new dimension": lambda: concat([other, results], "study"),
            "joined along trial": lambda: concat([other, results], "trial"),
            "joined along an axis": lambda: concat([other, results], "algorithm" if "algorithm" in swept else first),
        }
    observations = {}
    for name, make in views.items():
        view, refusal = attempt(make)
        if refusal:
            observations[f"view {name}: xarray's error"] = refusal.removeprefix("CRASH ")
            continue
        for table in (compare,) if name == "whole" else (summarize, compare):
            observations |= observe_table(f"view {name}, {table.__name__}", table, view, main_metric(results))
    return observations


def observe_plans(step):
    plan, refusal = attempt(plan_study, step["words"])
    observations = {} if refusal else {"default folder": str(plan.output)}
    if not refusal and step["output"] and Path(step["output"]).exists():
        plan, refusal = attempt(plan_study, step_arguments(step))
    return observations | (
        {"plan: refusal": refusal} if refusal else {"plan's runs": plan.runs, "plan's to_do": plan.to_do}
    )


def computed(results):
    """Return the number of runs that each invocation of the study computed."""
    return [invocation["runs"] for invocation in results.attrs["invocations"]]


def step_arguments(step):
    return [*step["words"], *([f"output={step['output']}"] if step["output"] else [])]


def step_output(step):
    return Path(step["output"]) if step["output"] else next(Path("outputs").glob("*"), Path("outputs"))


def execute(step, client):
    if step["verb"] == "merge":
        return attempt(merge_studies, step_arguments(step))
    return attempt(tune_study if step["verb"] == "tune" else run_study, step_arguments(step), client)


def observe_step(step, client):
    for name, text in step["files"].items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text, "utf-8")
    observations = {} if step["verb"] == "merge" else observe_plans(step)
    result, observations["refusal"] = execute(step, client)
    if isinstance(result, xr.Dataset):
        return observations | observe_results(result), result
    if result is not None:
        observations |= observe_frame("winners", result.winners) | {"tune's runs": [result.runs, result.failed]}
        observations["best.yaml"] = without_folder(Path(result.best_file).read_text("utf-8"))
        observations["tune's folder"] = without_folder(str(Path(result.best_file).parent))
    return observations | observe_store(step_output(step)), None


def step_to_repeat(scenario):
    """Return the last step. A merge needs a new folder, so it is replaced by the command of its last part."""
    *earlier, last = scenario["steps"]
    return earlier[-1] | {"output": last["output"]} if last["verb"] == "merge" else last


def repeat(step, client, before):
    """Run a step again, and return its refusal, the number of runs that it computed, and the store's observations."""
    result, refusal = execute(step, client)
    after = observe_results(result) if isinstance(result, xr.Dataset) else observe_store(step_output(step))
    return refusal, sum(after.pop("runs computed", [])[len(before["runs computed"]) :]), after


@contextlib.contextmanager
def scratch_folder(original=None):
    """Work in a temporary folder, which starts empty or as a copy of `original`."""
    with tempfile.TemporaryDirectory(dir=IN_MEMORY if IN_MEMORY.is_dir() else None) as scratch:
        if original:
            shutil.copytree(original, scratch, dirs_exist_ok=True)
        with contextlib.chdir(scratch):
            yield


def record_scenario(scenario, client):
    observed = []
    for step in scenario["steps"]:
        observations, results = observe_step(step, client)
        observed.append(observations)
    record = {"scenario": scenario, "steps": observed, "views": {}}
    if "variable status" not in observations:
        return record
    if scenario["has_views"]:
        other = attempt(open_study, "one")[0] if scenario["theme"] == "joined" else None
        record["views"] = observe_views(open_study(step_output(step)) if results is None else results, other)
    # Repeats would add a quarter to the time. A plain run with no pending (0) or failed (2) runs would do nothing.
    is_plain = step["verb"] == "run" and not any(
        argument.startswith(("stop.", "recompute=")) for argument in step["words"]
    )
    if is_plain and not np.isin(observations["variable status"], (0, 2)).any():
        record["repeat"] = observations["refusal"], 0
    else:
        with scratch_folder(Path.cwd()):
            record["repeat"] = repeat(step_to_repeat(scenario), client, observations)[:2]
    return record


# The functions below find the differences between two mappings of observations.


def shorten(value, width=300):
    text = " ".join(str(value).split())
    return text if len(text) <= width else f"{text[:width]}…"


def leaves(value, path=""):
    """Return `path=value` for each leaf of nested lists and mappings."""
    if isinstance(value, dict | list) and value:
        items = value.items() if isinstance(value, dict) else enumerate(value)
        return [leaf for key, each in items for leaf in leaves(each, f"{path}/{key}")]
    return [f"{path}={value!r}"]


def describe_texts(a, b):
    """Describe how two texts differ. For long texts, show only the lines or the JSON leaves that differ."""
    if max(len(a), len(b)) < 80:
        return f"A has {a!r} | B has {b!r}"
    try:
        one, other = leaves(json.loads(a)), leaves(json.loads(b))
    except ValueError:
        one, other = a.splitlines(), b.splitlines()
    only_a, only_b = [each for each in one if each not in other], [each for each in other if each not in one]
    if not only_a and not only_b:
        return "the same entries in another order or spelling"
    return (
        f"A has {shorten('; '.join(only_a)) or 'nothing more'} | B has {shorten('; '.join(only_b)) or 'nothing more'}"
    )


def describe_arrays(a, b):
    if (a.shape, a.dtype) != (b.shape, b.dtype):
        return f"A is {a.dtype}{list(a.shape)} | B is {b.dtype}{list(b.shape)}"
    if a.dtype != object and a.tobytes() == b.tobytes():
        return None
    a, b = a.ravel(), b.ravel()
    unequal = a != b
    if a.dtype.kind == "f":
        # The sign of a zero counts, but not that of a NaN, which depends on the order of an operation's arguments.
        unequal = (unequal | (np.signbit(a) != np.signbit(b))) & ~(np.isnan(a) & np.isnan(b))
    if not unequal.any():
        return None
    one, other = a[unequal][0], b[unequal][0]
    first = describe_texts(one, other) if a.dtype == object else f"A has {one} | B has {other}"
    return f"{unequal.sum()} of {a.size} values, first {first}"


def describe(a, b):
    """Describe how two observations differ, or return None if they are the same."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return describe_arrays(a, b)
    if a == b:
        return None
    if isinstance(a, dict) and isinstance(b, dict):
        return describe_texts(json.dumps(a), json.dumps(b))
    return (
        describe_texts(a, b)
        if isinstance(a, str) and isinstance(b, str)
        else f"A has {shorten(a)} | B has {shorten(b)}"
    )


def is_crash(refusal):
    return refusal.startswith("CRASH")


def find_differences(a, b):
    """Yield the kind and the description of each difference, and the outcome that it gives the scenario."""
    # A table that one side refused has no columns there. Report that as one difference, not one for each column.
    refused = {kind.removesuffix("refusal") for kind in a.keys() ^ b.keys() if kind.endswith(": refusal")}
    refused |= {"plan's"} if "plan: " in refused else set()
    for kind in a | b:
        one, other = a.get(kind), b.get(kind)
        if kind.endswith("refusal"):
            yield from compare_refusals(kind, one, other)
        elif kind.startswith(tuple(refused)):
            continue
        elif one is None or other is None:
            yield kind, f"only {'B' if one is None else 'A'} has it", "different"
        elif description := describe(one, other):
            yield kind, description, "different"


def compare_refusals(kind, a, b):
    """Yield the difference between two refusals, either of which may be None, as `find_differences` does."""
    # A scenario counts as refused by both only if a command was refused, since both rightly refuse many tables.
    both = "refused by both" if kind == "refusal" else "identical"
    if b and is_crash(b) and not (a and is_crash(a)):
        yield f"{kind}, a crash in B", shorten(b), "different"
    elif a and b and is_crash(b):
        yield f"{kind}, a crash in both", shorten(b), both
    elif a and b:
        yield f"{kind}, in other words" if a != b else None, describe_texts(a, b), both
    elif a or b:
        yield f"{kind} by {'A' if a else 'B'} only", shorten(a or b), f"refused by {'A' if a else 'B'} only"


class Report:
    """The differences grouped by kind, and a count of the scenarios by their worst outcome."""

    def __init__(self, options):
        self.ignored, self.max_examples = options.ignore, options.examples
        self.kinds, self.scenarios, self.counts = defaultdict(dict), {}, Counter()

    def add(self, scenario, differences_found):
        outcome = "identical"
        for where, kind, description, its_outcome in differences_found:
            if kind and any(fnmatch.fnmatchcase(kind, pattern) for pattern in self.ignored):
                its_outcome = its_outcome if its_outcome == "refused by both" else "identical"
            elif kind:
                self.kinds[kind].setdefault(scenario["number"], f"{where}: {description}")
                self.scenarios[scenario["number"]] = scenario
            outcome = max(outcome, its_outcome, key=OUTCOMES.index)
        self.counts[outcome] += 1

    def show(self):
        """Print the report, and return the exit status."""
        shown = set()
        for kind, cases in sorted(self.kinds.items()):
            print(f"\n{kind}: {len(cases)} scenarios ({' '.join(map(str, cases))})")
            for number, description in list(cases.items())[: self.max_examples]:
                print(f"  scenario {number}, {description}")
                shown.add(number)
        for number in sorted(shown):
            print(f"\n{format_commands(self.scenarios[number])}")
        print(f"\n{' / '.join(f'{self.counts[outcome]} {outcome}' for outcome in OUTCOMES)}")
        return int(bool(self.counts["different"] or self.counts["refused by B only"]))


def format_commands(scenario):
    lines = [f"Scenario {scenario['number']}, on {scenario['theme'].replace('_', ' ')}:"]
    files = {}
    for number, step in enumerate(scenario["steps"], 1):
        for name, text in step["files"].items():
            if name in files and files[name] != text:
                lines.append(f"     {name} is edited")
            elif name not in files and name not in USERS_FILES:
                lines.append(f"     {name}: {text.splitlines()[-1]}")
        files = step["files"]
        lines.append(f"  {number}. drapsweep {step['verb']} {shlex.join(step_arguments(step))}")
    return "\n".join(lines)


def compare_records(a, b):
    for number, (one, other) in enumerate(zip(a["steps"], b["steps"], strict=True), 1):
        has_diverged = bool(one["refusal"]) != bool(other["refusal"])
        if has_diverged:  # from here on the two stores hold different runs, so nothing else can be compared
            one, other = {"refusal": one["refusal"]}, {"refusal": other["refusal"]}
        yield from ((f"step {number}", *each) for each in find_differences(one, other))
        if has_diverged:
            return
    yield from (("at the end", *each) for each in find_differences(a["views"], b["views"]))


def reopen_record(record, client):
    """Open and resume a recorded store in the working directory, and yield how it differs from the record."""
    step = step_to_repeat(record["scenario"])
    command_kinds = ("default folder", "plan", "refusal", "winners", "tune's", "best.yaml")
    then = {kind: value for kind, value in record["steps"][-1].items() if not kind.startswith(command_kinds)}
    now = observe_store(step_output(step))
    if "opening: refusal" in now:
        yield from (("opened", *each) for each in compare_refusals("opening: refusal", None, now["opening: refusal"]))
        return
    yield from (("opened", *each) for each in find_differences(then, now))
    refusal, runs, after = repeat(step, client, now)
    refusal_then, runs_then = record["repeat"]
    yield from (("repeated", *each) for each in compare_refusals("refusal", refusal_then, refusal))
    if runs > runs_then:
        yield "repeated", "runs computed by the repeat", f"A has {runs_then} | B has {runs}", "different"
    elif not runs_then:
        del now["runs computed"]
        for kind, description, its_outcome in find_differences(now, after):
            yield "repeated", kind and f"changed by the repeat: {kind}", description, its_outcome


# The script's three modes are record, compare and reopen.


@contextlib.contextmanager
def quiet_client():
    """Yield a client whose one worker runs in this process, so that the script takes one core."""
    logging.disable(logging.CRITICAL)
    warnings.simplefilter("ignore")
    sys.dont_write_bytecode = True  # a user's file may be edited within the second in which it was cached
    threadpool_limits(1)
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0", "processes": False}
    with (
        dask.config.set(NO_MONITORING),
        LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def with_progress(items):
    start = time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        if done == 1:
            gc.freeze()  # the collector would otherwise walk all the libraries' objects again and again
        if done % 25 == 0 or done == len(items):
            print(f"{done} of {len(items)} scenarios in {time.monotonic() - start:.0f} s", file=sys.stderr)


def load_records(folder, only):
    records = [pickle.loads(path.read_bytes()) for path in sorted(folder.glob("*.pickle"))]
    records = {each["scenario"]["number"]: each for each in records if not only or each["scenario"]["number"] in only}
    if not records:
        sys.exit(f"{folder} holds no recorded scenario.")
    return records


def record_mode(options):
    if options.folder.exists() and any(options.folder.iterdir()):
        sys.exit(f"{options.folder} is not empty. Delete it, or give another folder.")
    with quiet_client() as client:
        for number in with_progress(options.only or range(options.count)):
            folder = options.folder / f"{number:04}"
            with scratch_folder():
                record = record_scenario(build_scenario(options.seed, number), client)
                shutil.copytree(Path.cwd(), folder)
            folder.with_suffix(".pickle").write_bytes(pickle.dumps(record))
    return 0


def compare_mode(options):
    a, b = load_records(options.folder_a, options.only), load_records(options.folder_b, options.only)
    shared = sorted(a.keys() & b.keys())
    if not shared or any(a[number]["scenario"]["steps"] != b[number]["scenario"]["steps"] for number in shared):
        sys.exit("The folders hold different scenarios. Record both with one seed and one version of this script.")
    if len(shared) < max(len(a), len(b)):
        print(f"A has {len(a)} scenarios and B has {len(b)}. The {len(shared)} that both have are compared.")
    report = Report(options)
    for number in shared:
        report.add(a[number]["scenario"], compare_records(a[number], b[number]))
    return report.show()


def reopen_mode(options):
    report = Report(options)
    records = [record for record in load_records(options.folder_a, options.only).values() if "repeat" in record]
    with quiet_client() as client:
        for record in with_progress(records):
            with scratch_folder(options.folder_a / f"{record['scenario']['number']:04}"):
                report.add(record["scenario"], reopen_record(record, client))
    return report.show()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    modes = parser.add_subparsers(required=True)
    for name, function, folders, purpose in [
        ("record", record_mode, ["folder"], "Run the scenarios, and save their results and stores."),
        ("compare", compare_mode, ["folder_a", "folder_b"], "Report how two recordings differ."),
        ("reopen", reopen_mode, ["folder_a"], "Open and resume copies of a recording's stores with this installation."),
    ]:
        mode = modes.add_parser(name, help=purpose)
        mode.set_defaults(function=function)
        for folder in folders:
            mode.add_argument(folder, type=lambda path: Path(path).resolve())
        mode.add_argument("--only", type=int, nargs="+", metavar="NUMBER", help="Use only these scenarios.")
        if name == "record":
            mode.add_argument("--count", type=int, default=300)
            mode.add_argument("--seed", type=int, default=0)
        else:
            ignore_help = "Leave out these kinds of difference. A * matches any text."
            mode.add_argument("--ignore", nargs="+", default=[], metavar="KIND", help=ignore_help)
            mode.add_argument("--examples", type=int, metavar="N", help="Describe at most N differences of each kind.")
    options = parser.parse_args()
    return options.function(options)


if __name__ == "__main__":
    sys.exit(main())
