"""Commands whose flags come from several functions.

Each flag is declared once, as a keyword-only parameter of the function that uses it. Flags that
go together are the fields of a dataclass, and a parameter of that type stands for them all.
`tfield fit` offers the flags of every model, `tfield map` those of fitting and of prediction, and
all commands offer a few more.
"""

import copy
import inspect
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import is_dataclass
from inspect import Parameter
from typing import Annotated, Any, TypeVar, get_args

from tfield_jax.cli.adapter import ModelCommands, commands_of
from tfield_jax.core.errors import InputError, listing
from tfield_jax.core.registry import MODELS

F = TypeVar("F", bound=Callable[..., Any])
Function = Callable[..., Any]


def parameters_of(function: Function) -> dict[str, Parameter]:
    """Its named parameters, with each dataclass's fields in its place."""
    found: dict[str, Parameter] = {}
    for name, each in inspect.signature(function).parameters.items():
        if each.kind is not each.VAR_KEYWORD:
            found |= parameters_of(each.annotation) if _is_group(each) else {name: each}
    return found


def flags_of(function: Function) -> dict[str, Parameter]:
    return {
        n: each for n, each in parameters_of(function).items() if each.kind is each.KEYWORD_ONLY
    }


def arguments_for(function: Function, values: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the `values` that it takes, gathered into its dataclasses."""
    return {
        name: each.annotation(**arguments_for(each.annotation, values))
        if _is_group(each)
        else values[name]
        for name, each in inspect.signature(function).parameters.items()
        if name in values or _is_group(each)
    }


def _is_group(parameter: Parameter) -> bool:
    return parameter.kind is parameter.KEYWORD_ONLY and is_dataclass(parameter.annotation)


def with_flags(function: F, own: Mapping[str, Parameter], flags: Iterable[Parameter]) -> F:
    """Show the function's `own` parameters to typer, and then the other `flags`."""
    added = [flag for flag in flags if flag.name not in own]
    function.__signature__ = inspect.Signature([*own.values(), *added])  # type: ignore[attr-defined]
    return function


def offering_flags_of(*parts: Callable[[ModelCommands], Function]) -> Callable[[F], F]:
    """Give a command, as its `**flags`, the flags of these functions of all the models."""
    flags = _merged_flags((name, part(commands_of(name))) for part in parts for name in MODELS)

    def decorate(command: F) -> F:
        *own, _ = inspect.signature(command).parameters.values()
        return with_flags(command, {each.name: each for each in own}, flags)

    return decorate


def _merged_flags(functions: Iterable[tuple[str, Function]]) -> list[Parameter]:
    """The flags of all (model, function) pairs. Those not given arrive as None."""
    declared: dict[str, dict[str, Parameter]] = defaultdict(dict)
    for model, function in functions:
        for name, flag in flags_of(function).items():
            declared[name].setdefault(model, flag)
    return [_merged(by_model) for by_model in declared.values()]


def _merged(by_model: Mapping[str, Parameter]) -> Parameter:
    first = next(iter(by_model.values()))
    kind, option = get_args(first.annotation)
    option = copy.copy(option)
    defaults = {
        model: str(flag.default)
        for model, flag in by_model.items()
        if flag.default is not None and flag.default is not False
    }
    option.show_default = False
    if len(defaults) == len(by_model) and len(set(defaults.values())) == 1:
        option.help += f" Default: {first.default}."
    elif defaults:
        option.help += f" Default: {listing(f'{v} ({model})' for model, v in defaults.items())}."
    if len(by_model) < len(MODELS):
        option.rich_help_panel = f"For {' and '.join(by_model)} models"
    return first.replace(annotation=Annotated[kind | None, option], default=None)


def distributed(flags: Mapping[str, Any], model: str, *functions: Function) -> list[dict[str, Any]]:
    """For each of a model's functions, the flags that the user gave and that it takes."""
    given = {name: value for name, value in flags.items() if value is not None}
    taken = {name for function in functions for name in flags_of(function)}
    for name in given:
        if name not in taken:
            raise InputError(f"--{name.replace('_', '-')} does not apply to a {model} model.")
    return [arguments_for(function, given) for function in functions]
