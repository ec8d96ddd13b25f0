"""A scikit-learn regressor that can stand in for `GaussianProcessRegressor`."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self, final

import jax
import numpy as np

from tfield_jax.core.errors import InputError, check_choice
from tfield_jax.distributions.joint import with_scales
from tfield_jax.kernels import Kernel, as_kernel
from tfield_jax.models.field import AnyFieldPosterior
from tfield_jax.models.field.floors import Floor
from tfield_jax.models.field.krige import krige
from tfield_jax.numerics.arrays import Array

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'tfield_jax.sklearn needs scikit-learn. Install it with: pip install "tfield-jax[sklearn]"'
    ) from error

__all__ = ["StudentTProcessRegressor"]


@final
class StudentTProcessRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Kriging as a scikit-learn regressor, for pipelines and model selection.

    It calls `krige`, which fits the mean, the sill and the nugget, so y needs no normalising.

    Args:
        kernel: The covariance model, as a name such as "matern52" or a `Kernel`. None chooses.
        nugget: The nugget variance divided by the partial sill. None fits it.
        trend: The trend in the inputs: "zero", "constant", "linear" or "quadratic".
        lonlat: Whether X begins with longitude and latitude in degrees.
        average: Whether to average over plausible covariance models. By default, up to 300 rows.
        latent: Whether to predict the noise-free value, and not a new measurement.
        random_state: The random seed of the averaging over covariance models.
        warp: Whether to transform y if it is skewed. False is `transform=None` in `krige`. The name
            differs because scikit-learn would take `transform` to mark a transformer.
        floor: The lowest possible value, as for `krige`.
        ceiling: The highest possible value.
        local_scale: Whether the variance may vary from place to place, as for `krige`.

    Attributes:
        kernel_: Its most probable covariance model; a list if y has columns.
        posterior_: The fitted posterior, for quantiles and intervals; a list if y has columns.

    Example:
        >>> from tfield_jax.sklearn import StudentTProcessRegressor
        >>> mean, sd = StudentTProcessRegressor().fit(x, y).predict(x[:3], return_std=True)
    """

    def __init__(
        self,
        kernel: Kernel | str | None = None,
        *,
        nugget: float | None = None,
        trend: str = "constant",
        lonlat: bool = False,
        average: bool | None = None,
        latent: bool = False,
        random_state: Any = 0,
        warp: bool = True,
        floor: Floor = "auto",
        ceiling: float | None = None,
        local_scale: bool = True,
    ) -> None:
        self.kernel = kernel
        self.nugget = nugget
        self.trend = trend
        self.lonlat = lonlat
        self.average = average
        self.latent = latent
        self.random_state = random_state
        self.warp = warp
        self.floor = floor
        self.ceiling = ceiling
        self.local_scale = local_scale

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The arguments and, if `deep`, a kernel's own, such as `kernel__length_scale`."""
        inner = _kernel_arguments(self.kernel, "kernel") if deep else {}
        return super().get_params(deep) | inner

    def set_params(self, **params: Any) -> Self:
        """Set any of those. A kernel's values are where its fit starts, and are not held."""
        inner = {name: params.pop(name) for name in list(params) if name.startswith("kernel__")}
        super().set_params(**params)
        for name, value in inner.items():
            if self.kernel is None:
                raise InputError(f"Give a kernel, such as 'matern52', before setting {name}.")
            kernel = as_kernel(self.kernel)
            check_choice(name, _kernel_arguments(kernel, "kernel"), "parameter")
            self.kernel = _replaced(kernel, name.split("__")[1:], value)
        return self

    def fit(self, X: Any, y: Any) -> Self:
        """Fit one field to each column of y.

        Args:
            X: The inputs, of shape (samples, features).
            y: The values, of shape (samples,) or (samples, outputs).

        Returns:
            This estimator, fitted.
        """
        if not isinstance(self.kernel, Kernel | str | None):
            raise InputError(
                f"kernel is {self.kernel!r}, but takes a name or a tfield_jax kernel. RBF is "
                '"gaussian" and Matern(nu=2.5) is "matern52"; ConstantKernel and WhiteKernel are '
                "not needed, since the scale and the nugget are always there."
            )
        X, y = validate_data(
            self, X, y, dtype=np.float64, multi_output=True, y_numeric=True, ensure_min_samples=2
        )
        shared = (
            "kernel",
            "nugget",
            "trend",
            "lonlat",
            "average",
            "floor",
            "ceiling",
            "local_scale",
        )
        options = {name: getattr(self, name) for name in shared}
        options["transform"] = "auto" if self.warp else None
        seed = _seed(self.random_state)
        fitted = [krige(X, column, seed=seed, **options) for column in y.reshape(len(X), -1).T]
        kernels = [posterior.model.kernel for posterior in fitted]
        self.posterior_: Any = fitted if len(fitted) > 1 else fitted[0]
        self.kernel_: Any = kernels if len(fitted) > 1 else kernels[0]
        return self

    def predict(self, X: Any, return_std: bool = False, return_cov: bool = False) -> Any:
        """Predict the mean, with its standard deviation or covariance if asked for.

        The distribution has t tails, so take intervals from `posterior_.predict(X).interval()`.

        Args:
            X: The inputs at which to predict.
            return_std: Whether to return the standard deviations too.
            return_cov: Whether to return the covariance matrix too.

        Returns:
            The means, or a pair of the means and whichever was asked for.
        """
        if return_std and return_cov:
            raise InputError("Ask for return_std or return_cov, not both.")
        X, posteriors = self._prepared(X)
        predictions: list[Any] = [p.predict(X, latent=self.latent) for p in posteriors]
        mean = _by_output([_centre(prediction) for prediction in predictions])
        if return_std:
            return mean, _by_output([prediction.sd for prediction in predictions])
        if return_cov:
            return mean, _by_output([_covariance(p, X, self.latent) for p in posteriors])
        return mean

    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = 0) -> np.ndarray:
        """Simulate realisations that agree with the data.

        Args:
            X: The inputs at which to simulate.
            n_samples: The number of realisations.
            random_state: The random seed.

        Returns:
            An array of shape (len(X), n_samples), or (len(X), outputs, n_samples).
        """
        X, posteriors = self._prepared(X)
        keys = jax.random.split(jax.random.key(_seed(random_state)), len(posteriors))
        draws = [
            posterior.predict_joint(X, latent=self.latent).sample(key, n_samples)
            for posterior, key in zip(posteriors, keys, strict=True)
        ]
        return np.moveaxis(_by_output(draws), 0, -1)

    def _prepared(self, X: Any) -> tuple[np.ndarray, list[AnyFieldPosterior]]:
        check_is_fitted(self, "posterior_")
        posteriors = self.posterior_ if isinstance(self.posterior_, list) else [self.posterior_]
        return validate_data(self, X, dtype=np.float64, reset=False), posteriors


def _kernel_arguments(kernel: Any, prefix: str) -> dict[str, Any]:
    fields = dataclasses.fields(kernel) if isinstance(kernel, Kernel) else ()
    found = {f"{prefix}__{f.name}": getattr(kernel, f.name) for f in fields if f.init and f.repr}
    return found | {k: v for name in found for k, v in _kernel_arguments(found[name], name).items()}


def _replaced(kernel: Any, path: Sequence[str], value: Any) -> Any:
    inner = _replaced(getattr(kernel, path[0]), path[1:], value) if path[1:] else value
    return dataclasses.replace(kernel, **{path[0]: inner})


def _seed(random_state: Any) -> int:
    if isinstance(random_state, int | np.integer):
        return int(random_state)
    return int(check_random_state(random_state).randint(2**31 - 1))


def _by_output(arrays: Sequence[Array]) -> np.ndarray:
    return np.stack(arrays, axis=-1) if len(arrays) > 1 else np.asarray(arrays[0])


def _centre(prediction: Any) -> np.ndarray:
    """The mean; or the median, from so few rows that there is no mean."""
    mean = prediction.mean
    return mean if np.isfinite(mean).all() else prediction.median


def _covariance(posterior: AnyFieldPosterior, x: np.ndarray, latent: bool) -> np.ndarray:
    """Σ w·(C·df/(df − 2) + dd′) over the members, where d is a member's mean less the whole's.

    Under a warp or a floor that gives the correlations, and the marginals give the variances.
    """
    within, means, weights = np.zeros((len(x), len(x))), [], []
    for weight, member in posterior.members():
        joint = member.kriging.joint(member.joint_targets(x, None), latent)
        if joint.df <= 2:
            raise InputError(f"{len(posterior.y)} rows are too few for a covariance to exist.")
        within += weight * joint.scale_matrix * joint.df / (joint.df - 2)
        means.append(joint.loc)
        weights.append(float(weight))
    deviations = np.array(means) - np.average(means, axis=0, weights=weights)
    covariance = within + (deviations.T * weights) @ deviations
    if posterior.clipped_transform is None:
        return covariance
    return np.asarray(with_scales(covariance, posterior.predict(x, latent=latent).sd))
