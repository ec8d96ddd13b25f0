"""Draw docs/gauge-records.png, by running that page's example."""

import contextlib
import re
import shutil
import tempfile

from docs.figures import MANUAL


def main() -> None:
    page = (MANUAL / "gauge-records.md").read_text("utf-8")
    examples = re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(examples), {})
        shutil.copy("river.png", MANUAL / "gauge-records.png")
