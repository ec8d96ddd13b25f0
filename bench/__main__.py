"""Run the benchmarks, print their tables, and keep docs/benchmarks.md current."""

import argparse
import importlib
import os
import pkgutil
import platform
import re
import subprocess
import sys

import jax

from bench.harness import ROOT, MissingDataError

PAGE = ROOT / "docs" / "benchmarks.md"
INTRODUCTION = """# Benchmarks

`pip install ".[bench]" && python -m bench --write` measures everything below and writes this page.
`python -m bench TOPIC` runs one topic. Times are noisy, so trust the ratios, each taken in one run.
The real data sets are public and are read from `../shared/data`. No GPU figure has been measured.
"""


def topics() -> list[str]:
    """The modules here that define `run`."""
    folder = ROOT / "bench"
    names = [module.name for module in pkgutil.iter_modules([str(folder)]) if not module.ispkg]
    return [name for name in names if "\ndef run(" in (folder / f"{name}.py").read_text()]


def measure(topic: str, quick: bool) -> str:
    tables = importlib.import_module(f"bench.{topic}").run(quick)
    machine = (
        f"{os.cpu_count()} cores ({platform.machine()}), JAX {jax.__version__} on "
        f"{jax.default_backend()}, Python {platform.python_version()}"
    )
    heading = f"## {topic}\n\nMeasured on {machine}.\n"
    return "\n".join([heading, *(table.markdown() for table in tables)])


def write(topic: str, section: str) -> None:
    text = PAGE.read_text(encoding="utf-8") if PAGE.exists() else ""
    sections = {part.split()[1]: part for part in re.split(r"\n(?=## )", text)[1:]}
    sections[topic] = section
    kept = [sections[name] for name in topics() if name in sections]
    PAGE.write_text("\n".join([INTRODUCTION, *kept]), encoding="utf-8")


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("topics", nargs="*", help=f"any of {', '.join(topics())} (default: all)")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    mode.add_argument("--write", action="store_true", help="update docs/benchmarks.md")
    options = parser.parse_args()
    chosen = options.topics or topics()
    if unknown := set(chosen) - set(topics()):
        parser.error(f"no such topic: {', '.join(sorted(unknown))}")
    if len(chosen) > 1:
        # A process each, so that no topic inherits another's compilations or thread pools.
        flags = [word for word in sys.argv[1:] if word.startswith("--")]
        command = [sys.executable, "-m", "bench", *flags]
        return max(subprocess.run([*command, topic], cwd=ROOT).returncode for topic in chosen)
    try:
        section = measure(chosen[0], options.quick)
    except MissingDataError as reason:
        print(f"Skipped {chosen[0]}: it {reason}.", file=sys.stderr)
        return 0
    print(section, flush=True)
    if options.write:
        write(chosen[0], section)
    return 0


if __name__ == "__main__":
    sys.exit(main())
