"""Write results into docs/benchmarks/.

Each page is prose around blocks. A topic's block lies between `<!-- bench TOPIC -->` and
`<!-- end -->`, and only blocks are ever rewritten. To add a topic, put those two lines on a page.
"""

import os
import platform
import re
from collections.abc import Sequence
from pathlib import Path

import jax

from bench.harness import ROOT, Table

PAGES = ROOT / "docs" / "benchmarks"
BLOCK = re.compile(r"^<!-- bench (\w+) -->\n(.*?)^<!-- end -->$", re.DOTALL | re.MULTILINE)


def page_of(topic: str, folder: Path = PAGES) -> Path:
    """The one page that holds the topic's block."""
    pages = [
        page
        for page in sorted(folder.glob("*.md"))
        for name, _ in BLOCK.findall(page.read_text(encoding="utf-8"))
        if name == topic
    ]
    if len(pages) != 1:
        raise LookupError(
            f"the pages in {folder} have {len(pages)} blocks for {topic}; one page must hold "
            f"the lines <!-- bench {topic} --> and <!-- end -->"
        )
    return pages[0]


def this_machine() -> str:
    return (
        f"{os.cpu_count()} cores ({platform.machine()}), JAX {jax.__version__} on "
        f"{jax.default_backend()}, Python {platform.python_version()}"
    )


def render(topic: str, tables: Sequence[Table], folder: Path = PAGES) -> str:
    """The tables and their command. The machine is named only if the index names another."""
    machine = this_machine()
    index = " ".join((folder / "index.md").read_text(encoding="utf-8").split())  # lines may wrap
    where = "" if machine in index else f" These figures were measured on {machine}."
    command = f"To measure this again, run `python -m bench {topic}`.{where}\n"
    return "\n".join([*(table.markdown() for table in tables), command])


def write(page: Path, topic: str, text: str) -> None:
    """Replace the topic's block on the page, and leave all else as it is."""
    block = f"<!-- bench {topic} -->\n\n{text}\n<!-- end -->"
    old = page.read_text(encoding="utf-8")
    new = BLOCK.sub(lambda found: block if found[1] == topic else found[0], old)
    page.write_text(new, encoding="utf-8")
