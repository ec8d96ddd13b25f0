"""Moved to `drawing.validation`."""

from tfield_jax.drawing.validation import *  # noqa: F403
