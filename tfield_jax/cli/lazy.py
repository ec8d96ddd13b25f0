"""Heavy modules that load on first use, so that `--help` and shell completion stay quick."""

import importlib
from typing import TYPE_CHECKING

__all__ = ["grid_prediction", "io", "jax", "np", "pd"]


class _LazyModule:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> object:
        return getattr(importlib.import_module(self._name), attribute)


if TYPE_CHECKING:
    import jax
    import numpy as np
    import pandas as pd

    from tfield_jax import io
    from tfield_jax.io import grid_prediction
else:
    io, jax, np, pd = map(_LazyModule, ["tfield_jax.io", "jax", "numpy", "pandas"])
    grid_prediction = _LazyModule("tfield_jax.io.grid_prediction")
