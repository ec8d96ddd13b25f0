"""Heavy modules that load on first use, so that `--help` and shell completion stay quick."""

import importlib
from typing import TYPE_CHECKING

from tfield_jax import io  # it is lazy by itself

__all__ = ["io", "jax", "np", "pd"]


class _LazyModule:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> object:
        return getattr(importlib.import_module(self._name), attribute)


if TYPE_CHECKING:
    import jax
    import numpy as np
    import pandas as pd
else:
    jax, np, pd = map(_LazyModule, ["jax", "numpy", "pandas"])
