"""Moved to `drawing.style`."""

from tfield_jax.drawing.style import *  # noqa: F403
