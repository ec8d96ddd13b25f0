"""The only classes that a model file can name, and so the only ones that loading can build.

The names are part of the file format. When a class moves or is renamed, only its path changes.
"""

_KERNELS = (
    *("Exponential", "Gaussian", "Matern", "Matern32", "Matern52", "PowerExponential"),
    *("RationalQuadratic", "Spherical", "Wave", "Sum", "Product"),
)
_TRANSFORMS = ("Log", "BoxCox", "SinhArcsinh")
_FAMILIES = ("Normal", "Lognormal", "Gamma", "Poisson", "NegativeBinomial", "Binomial")

PATHS: dict[str, str] = {
    **{f"kernels.{name}": f"tfield_jax.kernels:{name}" for name in _KERNELS},
    **{f"transforms.{name}": f"tfield_jax.transforms:{name}" for name in _TRANSFORMS},
    "Field": "tfield_jax.models.field:Field",
    "FieldPosterior": "tfield_jax.models.field:FieldPosterior",
    "AveragedPosterior": "tfield_jax.models.field.averaged:AveragedPosterior",
    "BoundedPosterior": "tfield_jax.models.field.bounds:BoundedPosterior",
    **{f"families.{name}": f"tfield_jax.models.knots.families:{name}" for name in _FAMILIES},
    "KnotField": "tfield_jax.models.knots:KnotField",
    "KnotPosterior": "tfield_jax.models.knots:KnotPosterior",
    "WishartField": "tfield_jax.models.wishart:WishartField",
    "WishartPosterior": "tfield_jax.models.wishart:WishartPosterior",
    "wishart.Basis": "tfield_jax.models.wishart.basis:Basis",
    "wishart.Network": "tfield_jax.models.wishart.network:Network",
    "ThinPlateSpline": "tfield_jax.models.wishart.spline:ThinPlateSpline",
    "Frame": "tfield_jax.geometry:Frame",
    "Trend": "tfield_jax.trends:Trend",
}
