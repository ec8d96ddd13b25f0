"""Run the benchmarks, print their tables, and keep the pages in docs/benchmarks current."""

import argparse
import importlib
import pkgutil
import subprocess
import sys

from bench import pages
from bench.harness import ROOT, MissingDataError


def topics() -> list[str]:
    """The modules here that define `run`."""
    folder = ROOT / "bench"
    names = [module.name for module in pkgutil.iter_modules([str(folder)]) if not module.ispkg]
    return [name for name in names if "\ndef run(" in (folder / f"{name}.py").read_text()]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("topics", nargs="*", help=f"any of {', '.join(topics())} (default: all)")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    mode.add_argument("--write", action="store_true", help="update the tables in docs/benchmarks")
    options = parser.parse_args()
    chosen = options.topics or topics()
    if unknown := set(chosen) - set(topics()):
        parser.error(f"no such topic: {', '.join(sorted(unknown))}")
    if len(chosen) > 1:
        # A process each, so that no topic inherits another's compilations or thread pools.
        flags = [word for word in sys.argv[1:] if word.startswith("--")]
        command = [sys.executable, "-m", "bench", *flags]
        return max(subprocess.run([*command, topic], cwd=ROOT).returncode for topic in chosen)
    (topic,) = chosen
    page = pages.page_of(topic) if options.write else None  # fail before a long run, not after it
    try:
        tables = list(importlib.import_module(f"bench.{topic}").run(options.quick))
    except MissingDataError as reason:
        print(f"Skipped {topic}: it {reason}.", file=sys.stderr)
        return 0
    text = pages.render(topic, tables)
    print(text, flush=True)
    if page:
        pages.write(page, topic, text)
    return 0


if __name__ == "__main__":
    sys.exit(main())
