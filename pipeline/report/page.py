"""The rendering of a Jinja template as one self-contained HTML page."""

import base64
import hashlib
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jinja2

from drapsweep.pipeline.analysis.display_names import has_value, value_name
from drapsweep.pipeline.encoding import decode_escaped_bytes
from drapsweep.pipeline.store.files import write_atomically
from drapsweep.pipeline.versions import version

_TEMPLATES = Path(__file__).parent / "templates"
_MAX_UNFOLDED_AREA = 1_000_000  # the page folds away a figure whose panels cover more square CSS pixels than this


def _condition_values(condition_axes: Sequence[str], label: Mapping[str, object]) -> dict[str, str]:
    """Return the values in a label that say which conditions it belongs to, as text."""
    return {key: value_name(label[key]) for key in condition_axes if has_value(label, key)}


def write_page(path: Path, template: str, condition_axes: Sequence[str] = (), **content: Any) -> None:
    """Render a template from templates/ with the given content, and write the page to `path`.

    `condition_axes` are the swept keys by which the reader can choose a condition.
    """
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_TEMPLATES),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals |= {
        "condition_values": partial(_condition_values, condition_axes),
        "max_unfolded_area": _MAX_UNFOLDED_AREA,
    }
    script = (_TEMPLATES / "page.js").read_text("utf-8")
    # The page's Content-Security-Policy lets only the script with this hash run.
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    text = environment.get_template(template).render(version=version(), script=script, script_hash=digest, **content)
    write_atomically(path, decode_escaped_bytes(text).encode(errors="replace"))
