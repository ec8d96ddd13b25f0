"""Moved to `drawing.maps`."""

from tfield_jax.drawing.maps import *  # noqa: F403
