"""What each model does for the commands that serve all three."""

import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, final

from typer import Option

from tfield_jax.cli.fitted import Fitted
from tfield_jax.cli.flags import F, merged_flags, with_flags
from tfield_jax.cli.output import Summary
from tfield_jax.cli.predict import Predictor
from tfield_jax.errors import InputError, suggest
from tfield_jax.report.content import Section


@final
@dataclass(frozen=True)
class Adapter:
    """A model's functions. Their keyword-only parameters are the commands' flags."""

    fit: Callable[..., Fitted]  # (data)
    describe: Callable[[Fitted], Summary]
    predictor: Callable[..., Predictor]  # (fitted)
    maps: Callable[[Fitted], list[Section]]
    validate: Callable[..., Summary]  # (fitted)
    simulate: Callable[..., Summary]  # (fitted)
    demo: Callable[..., Summary]  # (folder)


def found(name: str, absent: Any = None) -> Any:
    try:
        return pkgutil.resolve_name(f"tfield_jax.cli.{name}")
    except Exception as error:
        reason = f"cli.{name} cannot be imported: {error!r}"

    def unavailable(*_: Any) -> Summary:
        raise RuntimeError(reason)

    return absent if absent is not None else unavailable


def _adapter(module: str, **elsewhere: str) -> Adapter:
    verbs = Adapter.__dataclass_fields__
    return Adapter(**{verb: found(elsewhere.get(verb, f"{module}:{verb}")) for verb in verbs})


ADAPTERS = {
    "field": _adapter(
        "field", validate="validate:validate_field", simulate="simulate:simulate", demo="demo:demo"
    ),
    "wishart": _adapter("wishart", validate="validate:validate_wishart"),
    "knots": _adapter("knots"),
}

ModelName = Annotated[
    str,
    Option(
        metavar="NAME",
        help="field: one set of measurements. wishart: yearly maxima at sites. "
        "knots: surveys with a random field for each year.",
        autocompletion=lambda: list(ADAPTERS),
    ),
]


def adapter(model: str) -> Adapter:
    if model not in ADAPTERS:
        raise InputError(f"There is no model named {model!r}. {suggest(model, ADAPTERS)}")
    return ADAPTERS[model]


def offering_flags_of(*verbs: str) -> Callable[[F], F]:
    """Give a command, as its `**flags`, the flags of these functions of all models."""
    functions = [(name, getattr(each, verb)) for verb in verbs for name, each in ADAPTERS.items()]
    return lambda command: with_flags(command, merged_flags(functions))
