"""Questions put to a posterior. Each name is imported when it is first used."""

import importlib
from typing import Any

_HOMES = {
    "validate": "validation",
}

__all__ = ["baselines", *_HOMES]


def __getattr__(name: str) -> Any:
    if name == "baselines":
        return importlib.import_module(f"{__name__}.baselines")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
