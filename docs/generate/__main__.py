"""The command `python -m docs.generate FOLDER`, which writes the generated reference pages into FOLDER."""

import sys
from pathlib import Path

from docs.generate import algorithms, commands, keys, python, variables

_NOTICE = "<!-- Written by `make docs` from the source. Edit that, not this. -->"
_PAGES = {
    "algorithms.md": algorithms.render_page,
    "commands.md": commands.render_page,
    "keys.md": keys.render_page,
    "python.md": python.render_page,
    "variables.md": variables.render_page,
}


def write_pages(folder: Path) -> None:
    for name, render_page in _PAGES.items():
        text = "\n\n".join([_NOTICE, *filter(None, render_page())])
        (folder / name).write_text(f"{text}\n", "utf-8", newline="\n")


write_pages(Path(sys.argv[1]))
