"""The commands' side of `KnotField`: surveys with a random field for each year."""

from tfield_jax.cli.adapter import ModelCommands
from tfield_jax.cli.models.knots.adapter import KnotAdapter
from tfield_jax.cli.models.knots.demo import demo
from tfield_jax.cli.models.knots.totals import totals

COMMANDS = ModelCommands(KnotAdapter, demo, [totals])
