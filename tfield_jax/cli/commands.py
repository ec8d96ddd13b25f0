"""The table of commands, grouped and ordered as `tfield --help` lists them."""

from typing import Any

from tfield_jax.cli import examples, extremes, knots, model_commands, risk, variogram

_PANELS: dict[str, list[Any]] = {
    "Start here": [model_commands.demo, model_commands.map_],
    "Step by step": [
        variogram.variogram,
        model_commands.fit,
        model_commands.validate,
        model_commands.predict,
        model_commands.simulate,
        model_commands.report,
    ],
    "Risks and extremes": [risk.risk, extremes.return_levels, extremes.exceedance, knots.totals],
    "Jobs": [examples.example],
}

COMMANDS = {
    panel: {command.__name__.strip("_").replace("_", "-"): command for command in commands}
    for panel, commands in _PANELS.items()
}
