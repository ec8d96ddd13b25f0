"""The `tfield` command: parse, call, print.

`--help` and shell completion import every module here to read its signatures, so these modules
import JAX, NumPy, pandas and matplotlib only inside functions.
"""

from tfield_jax.cli.app import main

__all__ = ["main"]
