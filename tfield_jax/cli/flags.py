"""Commands whose flags come from several functions.

Each flag is declared once, on the function that uses it. `tfield fit` offers those of three
models, `tfield map` those of fitting and of prediction, and all commands offer a few more.
"""

import copy
import inspect
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from inspect import Parameter
from typing import Annotated, Any, TypeVar, get_args

from tfield_jax.core.errors import InputError, listing

F = TypeVar("F", bound=Callable[..., Any])
Function = Callable[..., Any]


def flags_of(function: Function) -> dict[str, Parameter]:
    parameters = inspect.signature(function).parameters
    return {name: each for name, each in parameters.items() if each.kind is each.KEYWORD_ONLY}


def with_flags(function: F, flags: Iterable[Parameter]) -> F:
    """Show `flags` to typer in place of the function's `**flags`."""
    signature = inspect.signature(function)
    own = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
    added = [flag for flag in flags if flag.name not in signature.parameters]
    function.__signature__ = signature.replace(parameters=own + added)  # type: ignore[attr-defined]
    return function


def merged_flags(functions: Iterable[tuple[str, Function]]) -> list[Parameter]:
    """The flags of all (model, function) pairs. Those not given arrive as None."""
    declared: dict[str, dict[str, Parameter]] = defaultdict(dict)
    for model, function in functions:
        for name, flag in flags_of(function).items():
            declared[name].setdefault(model, flag)
    model_count = len({model for by_model in declared.values() for model in by_model})
    return [_merged(by_model, len(by_model) == model_count) for by_model in declared.values()]


def _merged(by_model: Mapping[str, Parameter], shared: bool) -> Parameter:
    first = next(iter(by_model.values()))
    kind, option = get_args(first.annotation)
    option = copy.copy(option)
    defaults = {
        model: str(flag.default)
        for model, flag in by_model.items()
        if flag.default not in (None, Parameter.empty) and flag.default is not False
    }
    option.show_default = False
    if len(defaults) == len(by_model) and len(set(defaults.values())) == 1:
        option.help += f" Default: {first.default}."
    elif defaults:
        option.help += f" Default: {listing(f'{v} ({model})' for model, v in defaults.items())}."
    if not shared:
        option.rich_help_panel = f"For {' and '.join(by_model)} models"
    return first.replace(annotation=Annotated[kind | None, option], default=None)


def distributed(flags: Mapping[str, Any], model: str, *functions: Function) -> list[dict[str, Any]]:
    """For each of a model's functions, the flags that the user gave and that it takes."""
    given = {name: value for name, value in flags.items() if value is not None}
    taken = {name: flag for function in functions for name, flag in flags_of(function).items()}
    for name in given:
        if name not in taken:
            raise InputError(f"{_spelt(name)} does not apply to a {model} model.")
    for name, flag in taken.items():
        if flag.default is flag.empty and name not in given:
            raise InputError(f"For a {model} model, this command needs {_spelt(name)}.")
    return [
        {name: given[name] for name in flags_of(function) if name in given}
        for function in functions
    ]


def _spelt(name: str) -> str:
    return "--" + name.replace("_", "-")
