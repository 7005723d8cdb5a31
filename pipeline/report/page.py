"""One self-contained HTML page."""

from pathlib import Path
from typing import Any

import jinja2

from drapsweep.pipeline.store.files import write_atomically
from drapsweep.pipeline.versions import version


def write_page(path: Path, template: str, **content: Any) -> None:
    pages = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    write_atomically(path, pages.get_template(template).render(version=version(), **content).encode(errors="replace"))
