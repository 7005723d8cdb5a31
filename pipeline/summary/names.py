"""What metrics, methods and conditions are called in tables, figures and sentences."""

import numpy as np
import pandas as pd

from drapsweep.pipeline.config.keys import GROUPS
from drapsweep.pipeline.config.values import shown
from drapsweep.pipeline.summary.digits import MISSING
from drapsweep.pipeline.summary.runs import Label


def metric_name(metric: str) -> str:
    return "solving time (s)" if metric == "seconds" else metric.replace("_", " ")


def value_name(value: object) -> str:
    return MISSING if pd.isna(value) is True else shown(value.item() if isinstance(value, np.generic) else value)


def label_name(label: Label) -> str:
    """Such as "drap, relaxation=0.4": what one would type to select it."""
    parts = (
        value_name(value) if key == GROUPS[0] else f"{key}={value_name(value)}"
        for key, value in label.items()
        if pd.isna(value) is not True
    )
    return ", ".join(parts)


def listed(names: list[str], most: int = 5) -> str:
    """Names in a sentence. Semicolons part them if they have commas of their own."""
    names = names if len(names) <= most else [*names[: most - 1], f"{len(names) - most + 1:,} others"]
    separator = "; " if any("," in name for name in names) else ", "
    return " and ".join(filter(None, [separator.join(names[:-1]), *names[-1:]]))
