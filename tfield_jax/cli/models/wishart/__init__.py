"""The commands' side of `WishartField`: yearly maxima at a network of sites."""

from tfield_jax.cli.adapter import ModelCommands
from tfield_jax.cli.models.wishart.adapter import WishartAdapter
from tfield_jax.cli.models.wishart.demo import demo
from tfield_jax.cli.models.wishart.extremes import exceedance, return_levels

COMMANDS = ModelCommands(WishartAdapter, demo, [return_levels, exceedance])
