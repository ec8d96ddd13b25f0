"""The table of commands, grouped and ordered as `tfield --help` lists them."""

from collections.abc import Callable, Mapping

from tfield_jax.cli import examples, extremes, knots, model_commands, risk, variogram
from tfield_jax.cli.output import Summary

COMMANDS: Mapping[str, Mapping[str, Callable[..., Summary]]] = {
    "Start here": {
        "demo": model_commands.demo,
        "map": model_commands.map_,
    },
    "Step by step": {
        "variogram": variogram.variogram,
        "fit": model_commands.fit,
        "validate": model_commands.validate,
        "predict": model_commands.predict,
        "simulate": model_commands.simulate,
        "report": model_commands.report,
    },
    "Risks and extremes": {
        "risk": risk.risk,
        "return-levels": extremes.return_levels,
        "exceedance": extremes.exceedance,
        "totals": knots.totals,
    },
    "Jobs": {
        "example": examples.example,
    },
}
