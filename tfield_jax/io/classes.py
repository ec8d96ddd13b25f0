"""The only classes that a model file can name, and so the only ones that loading can build.

The names are part of the file format. When a class moves or is renamed, only its path changes.
"""

_KERNELS = (
    *("Exponential", "Gaussian", "Matern", "Matern32", "Matern52", "PowerExponential"),
    *("RationalQuadratic", "Spherical", "Wave", "Sum", "Product"),
)
_FAMILIES = ("Normal", "Lognormal", "Gamma", "Poisson", "NegativeBinomial", "Binomial")

PATHS: dict[str, str] = {
    **{f"kernels.{name}": f"tfield_jax.kernels:{name}" for name in _KERNELS},
    "transforms.Log": "tfield_jax.transforms:Log",
    "transforms.BoxCox": "tfield_jax.transforms:BoxCox",
    "solvers.Dense": "tfield_jax.solvers.dense:Dense",
    "Field": "tfield_jax.models.field:Field",
    "FieldPosterior": "tfield_jax.models.field:FieldPosterior",
    **{f"families.{name}": f"tfield_jax.models.knots.families:{name}" for name in _FAMILIES},
    "KnotField": "tfield_jax.models.knots:KnotField",
    "KnotPosterior": "tfield_jax.models.knots:KnotPosterior",
}
