"""The optional libraries, imported only when a file needs one."""

import importlib
from types import ModuleType

from tfield_jax.core.errors import InputError


def require(module: str, subject: object) -> ModuleType:
    """Import `module` for the file `subject`, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{subject} needs the package {module.partition('.')[0]}. "
            'Install it with: pip install "tfield-jax[files]"'
        ) from error
