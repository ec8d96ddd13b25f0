"""Increasing maps from the data's units to the scale on which a model holds."""

from tfield_jax.distributions.transforms import BoxCox, Log, SinhArcsinh, Transform

__all__ = ["BoxCox", "Log", "SinhArcsinh", "Transform"]
