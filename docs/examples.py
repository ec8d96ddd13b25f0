"""`python -m docs.examples [PAGE ...]` runs the manual's examples, and renews what they show.

A page's `python` and `sh` blocks run in order, in a folder where `data` holds the public data
sets. A `text` block straight after one holds what it printed. The figure `figures/NAME.png` is
the file NAME.png that the examples save, or that `draw` in the page's module in `figures/` saves.
"""

import contextlib
import importlib
import io
import re
import shlex
import shutil
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

import jax

import tfield_jax as tj
from bench.harness import SHARED
from tfield_jax import cli
from tfield_jax.cli import run_log

MANUAL = Path(__file__).resolve().parent
WIDTH = 100
EXAMPLE = re.compile(
    r"^(?P<shown>```(?P<language>python|sh)\n(?P<code>.*?)^```\n)"
    r"(?P<output>\n```text\n.*?^```\n)?",
    re.DOTALL | re.MULTILINE,
)


def pages() -> list[Path]:
    """The pages that have an example or a figure."""
    return [
        page
        for page in sorted(MANUAL.rglob("*.md"))
        if EXAMPLE.search(page.read_text("utf-8")) or figures_of(page)
    ]


def figures_of(page: Path) -> list[str]:
    return re.findall(r"\]\((?:\.\./)?figures/([\w/-]+\.png)\)", page.read_text("utf-8"))


def python_of(page: Path) -> list[str]:
    found = EXAMPLE.finditer(page.read_text("utf-8"))
    return [example["code"] for example in found if example["language"] == "python"]


def needs_data(page: Path) -> bool:
    return any("data/" in found["code"] for found in EXAMPLE.finditer(page.read_text("utf-8")))


def run(page: Path, folder: Path) -> str:
    """Run a page's examples and draw its figures in `folder`. Return its text with their output."""
    names: dict[str, Any] = {"__name__": "example", "__file__": str(page)}

    def renewed(example: re.Match[str]) -> str:
        printed = _printed(example["language"], example["code"], names)
        if example["output"]:
            return f"{example['shown']}\n```text\n{printed}\n```\n"
        if "Warning: " in printed:
            raise AssertionError(f"{page.name} does not show what its example says:\n{printed}")
        return example["shown"]

    (folder / "data").symlink_to(SHARED / "data")
    script = page.relative_to(MANUAL).parts[0].removesuffix(".md").replace("-", "_")
    with contextlib.chdir(folder), contextlib.ExitStack() as stack:
        stack.callback(jax.config.update, "jax_enable_x64", jax.config.jax_enable_x64)
        text = EXAMPLE.sub(renewed, page.read_text("utf-8"))
        if (MANUAL / "figures" / f"{script}.py").exists():
            importlib.import_module(f"docs.figures.{script}").draw(SimpleNamespace(**names))
    return text


def _printed(language: str, code: str, names: dict[str, Any]) -> str:
    output = io.StringIO()
    with (
        contextlib.redirect_stdout(output),
        contextlib.redirect_stderr(output),
        warnings.catch_warnings(action="always", category=tj.TFieldWarning),
        mock.patch.object(run_log, "_UNWRAPPED_WIDTH", WIDTH),
    ):
        warnings.showwarning = lambda message, kind, *_: print(f"{kind.__name__}: {message}")
        if language == "python":
            exec(code, names)
        else:
            for line in code.replace("\\\n", "").splitlines():
                program, *words = shlex.split(line, comments=True)
                if program != "tfield" or cli.main(words):
                    raise AssertionError(f"{line}\n{output.getvalue()}")
    return "\n".join(map(_wrapped, output.getvalue().strip("\n").splitlines()))


def _wrapped(line: str) -> str:
    """A sentence is broken as a terminal would break it, and a table's row stays whole."""
    return line.rstrip() if "  " in line else textwrap.fill(line, WIDTH, break_on_hyphens=False)


def renew(page: Path) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        page.write_text(run(page, folder), "utf-8")
        for figure in figures_of(page):
            (MANUAL / "figures" / figure).parent.mkdir(exist_ok=True)
            shutil.copy(folder / figure, MANUAL / "figures" / figure)


if __name__ == "__main__":
    for each in [MANUAL / f"{name}.md" for name in sys.argv[1:]] or pages():
        print(each.relative_to(MANUAL), flush=True)
        renew(each)
