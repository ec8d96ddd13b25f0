"""What each model does for the commands that serve all three."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, final

from typer import Option

from tfield_jax.cli import field, knots, wishart
from tfield_jax.cli.demo import demo
from tfield_jax.cli.fitted import Fitted
from tfield_jax.cli.flags import F, merged_flags, with_flags
from tfield_jax.cli.output import Summary
from tfield_jax.cli.predict import Predictor
from tfield_jax.cli.simulate import simulate
from tfield_jax.cli.validate import validate_field, validate_wishart, wishart_verdict
from tfield_jax.core.errors import InputError, suggest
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
    verdict: Callable[[Fitted], Summary]  # as much validation as a report should hold
    simulate: Callable[..., Summary]  # (fitted)
    demo: Callable[..., Summary]  # (folder)


ADAPTERS = {
    "field": Adapter(
        fit=field.fit,
        describe=field.describe,
        predictor=field.predictor,
        maps=field.maps,
        validate=validate_field,
        verdict=validate_field,
        simulate=simulate,
        demo=demo,
    ),
    "wishart": Adapter(
        fit=wishart.fit,
        describe=wishart.describe,
        predictor=wishart.predictor,
        maps=wishart.maps,
        validate=validate_wishart,
        verdict=wishart_verdict,
        simulate=wishart.simulate,
        demo=wishart.demo,
    ),
    "knots": Adapter(
        fit=knots.fit,
        describe=knots.describe,
        predictor=knots.predictor,
        maps=knots.maps,
        validate=knots.validate,
        verdict=knots.validate,
        simulate=knots.simulate,
        demo=knots.demo,
    ),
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
