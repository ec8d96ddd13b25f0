"""The commands' side of `Field`: one set of measurements."""

from tfield_jax.cli.adapter import ModelCommands
from tfield_jax.cli.models.field.adapter import FieldAdapter
from tfield_jax.cli.models.field.demo import demo
from tfield_jax.cli.models.field.risk import risk

COMMANDS = ModelCommands(FieldAdapter, demo, [risk])
