"""Moved to `drawing.ground`."""

from tfield_jax.drawing.ground import *  # noqa: F403
