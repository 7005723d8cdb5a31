"""The rendering of a Jinja template as one self-contained HTML page."""

import base64
import hashlib
from pathlib import Path
from typing import Any

import jinja2

from drapsweep.pipeline.encoding import decode_escaped_bytes
from drapsweep.pipeline.store.files import write_atomically
from drapsweep.pipeline.versions import version

_TEMPLATES = Path(__file__).parent / "templates"


def write_page(path: Path, template: str, **content: Any) -> None:
    """Render a template from templates/ with the given content, and write the page to `path`."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_TEMPLATES),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    script = (_TEMPLATES / "tables.js").read_text("utf-8")
    # The page's Content-Security-Policy lets only the script with this hash run.
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    text = environment.get_template(template).render(version=version(), script=script, script_hash=digest, **content)
    write_atomically(path, decode_escaped_bytes(text).encode(errors="replace"))
