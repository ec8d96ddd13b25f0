"""`python -m docs.figures [PAGE ...]` draws the figures of those pages, or of all."""

import importlib
import pkgutil
import sys

from docs import figures

pages = [module.name for module in pkgutil.iter_modules(figures.__path__)]
for page in sys.argv[1:] or (name for name in pages if name != "__main__"):
    importlib.import_module(f"docs.figures.{page}").main()
