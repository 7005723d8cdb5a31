"""What metrics, methods and conditions are called in tables, figures and sentences."""

import numpy as np
import pandas as pd

from drapsweep.pipeline.config.values import shown
from drapsweep.pipeline.summary.digits import MISSING
from drapsweep.pipeline.summary.runs import Label


def metric_name(metric: str) -> str:
    return "solving time (s)" if metric == "seconds" else metric.replace("_", " ")


def value_name(value: object) -> str:
    return MISSING if pd.isna(value) is True else shown(value.item() if isinstance(value, np.generic) else value)


def label_name(label: Label) -> str:
    """Such as "drap (relaxation=0.4)" or "noise.snr_db=10, diversity=two"."""
    known = {key: value_name(value) for key, value in label.items() if pd.isna(value) is not True}
    algorithm = known.pop("algorithm", "")
    rest = ", ".join(f"{key}={value}" for key, value in known.items())
    return f"{algorithm} ({rest})" if algorithm and rest else algorithm or rest


def listed(names: list[str], most: int = 5) -> str:
    """Names in a sentence."""
    names = names if len(names) <= most else [*names[: most - 1], f"{len(names) - most + 1:,} others"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
