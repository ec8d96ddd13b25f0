"""TOML files of settings, such as jobs and input laws, in whatever encoding an editor left."""

import tomllib
from typing import Any

from tfield_jax.core import limits
from tfield_jax.core.errors import InputError
from tfield_jax.io.decoding import decode
from tfield_jax.io.output import PathLike
from tfield_jax.io.source import locate


def read_toml(path: PathLike, encoding: str | None = None) -> dict[str, Any]:
    source = locate(path, limits.SETTINGS_BYTES)
    text = "".join(decode(source, encoding).lines())
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = " It holds no-break spaces: type plain ones." * ("\xa0" in text)
        raise InputError(f"{source.name} is not valid TOML: {error}.{hint}") from None
