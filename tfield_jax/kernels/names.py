"""Kernels from text, as the command line and job files give them."""

import ast
import dataclasses
import re
from typing import Any

from tfield_jax.core import registry
from tfield_jax.core.errors import InputError, suggest
from tfield_jax.kernels.base import Kernel, Product, Sum
from tfield_jax.kernels.columns import OnColumns

_TERM = re.compile(r"\s*([^()\[\]]*?)\s*(?:\((.*)\))?\s*(?:\[([^\[\]]*)\])?\s*", re.DOTALL)
_LONGEST = 500  # characters, which also bounds how deep the parts can nest


def named(name: str) -> Kernel:
    """Make a covariance model from its name, such as "matern32" or "exponential+gaussian".

    Args:
        name: A built-in kernel's name, or several joined by "+" and "*". A name may be followed by
            values in round brackets, and then by the columns that it acts on in square ones.

    Returns:
        That kernel, with defaults for the parameters that are not given.

    Example:
        >>> tj.kernels.named("matern32")
        Matern32(length_scale=1)
        >>> tj.kernels.named("matern32[x,y] * periodic(period=365.25)[date]").right
        OnColumns(kernel=Periodic(period=365.2, length_scale=1), columns=('date',))
    """
    if len(name) > _LONGEST:
        raise InputError(f"A kernel's name has at most {_LONGEST} characters. Use fewer parts.")
    for symbol, combination in (("+", Sum), ("*", Product)):
        if (at := _last_outside_brackets(symbol, name)) is not None:
            return combination(named(name[:at]), named(name[at + 1 :]))
    if not (term := _TERM.fullmatch(name)):
        raise InputError(
            f"The kernel {name.strip()!r} cannot be read. Write it like matern32, or like "
            "matern32[x,y]*periodic(period=365)[date]."
        )
    family, inside, columns = term.groups()
    kernel = named(inside) if inside and not family else _built(family, inside or "")
    if columns is None:
        return kernel
    chosen = [column.strip() for column in columns.split(",")]
    return OnColumns(kernel, [int(column) if column.isdecimal() else column for column in chosen])


def as_kernel(kernel: Kernel | str) -> Kernel:
    """A kernel from itself or its name."""
    if isinstance(kernel, str):
        return named(kernel)
    if not isinstance(kernel, Kernel):
        raise InputError(f"Expected a kernel, such as kernels.Matern32(), but got {kernel!r}.")
    return kernel


def _last_outside_brackets(symbol: str, text: str) -> int | None:
    depth = 0
    for at in reversed(range(len(text))):
        depth += (text[at] in ")]") - (text[at] in "([")
        if text[at] == symbol and depth == 0:
            return at
    return None


def _built(family: str, values: str) -> Kernel:
    cls = registry.lookup(registry.KERNELS, family, "kernel")
    known = [field.name for field in dataclasses.fields(cls)]
    try:
        call: Any = ast.parse(f"f({values})", mode="eval").body
        first = [ast.literal_eval(value) for value in call.args]
        options = {each.arg: ast.literal_eval(each.value) for each in call.keywords}
        for name in options.keys() - known:
            raise InputError(f"The {family} kernel has no {name!r}. {suggest(str(name), known)}")
        return cls(*first, **options)
    except InputError:
        raise
    except (SyntaxError, ValueError, TypeError, AttributeError):
        raise InputError(
            f"The values in {family}({values}) cannot be read. Write them like {known[0]}=2.5."
        ) from None
