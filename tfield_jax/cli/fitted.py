"""A posterior together with the names that the user's files give to things."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, final

from tfield_jax.cli.run_log import journal
from tfield_jax.core.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from tfield_jax import io


@final
@dataclass(frozen=True)
class Fitted:
    """What a model file holds. All but `posterior` is its metadata, under these names."""

    model: str
    posterior: Any
    coords: Sequence[str]
    value: str
    sites: "np.ndarray"
    lonlat: bool = False
    covariates: Sequence[str] = ()  # the columns that targets need besides the coordinates
    site_columns: Mapping[str, "np.ndarray"] = field(default_factory=dict)
    units: str | None = None
    crs: str | None = None
    extra: Mapping[str, Any] = field(default_factory=dict)
    command: str = ""
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()

    @classmethod
    def of_field(cls, posterior: Any, value: str = "value", **labels: Any) -> "Fitted":
        """A field's posterior knows its columns' names, unless it was fitted to bare arrays."""
        data, lonlat = posterior.data, posterior.model.lonlat
        count = data.x.shape[1]
        usual = ["lon", "lat"] if lonlat else ["x", "y", "z"][:count] if count <= 3 else []
        coords = data.coordinate_names or usual or [f"x{axis}" for axis in range(count)]
        covariates = data.term_names[len(data.term_names) - data.covariates.shape[1] :]
        return cls(
            "field",
            posterior,
            list(coords),
            value,
            data.x,
            lonlat,
            list(covariates),
            dict(zip(covariates, data.covariates.T, strict=True)),
            **labels,
        )

    @property
    def label(self) -> str:
        """The value's name with its units, for an axis."""
        named = not self.units or self.units in self.value.partition(" ")[2]
        return self.value if named else f"{self.value} ({self.units})"

    @property
    def coordinates(self) -> "io.Coordinates":
        from tfield_jax import io

        return io.Coordinates(tuple(self.coords), self.lonlat, self.crs)


def save_fitted(fitted: Fitted, path: Path) -> None:
    """Save the model with the running command and what that has said."""
    from tfield_jax import io

    said = journal()
    fitted = dataclasses.replace(
        fitted, command=said.command, notes=said.notes, warnings=said.warnings
    )
    metadata = {name: item for name, item in vars(fitted).items() if name != "posterior"}
    io.save(fitted.posterior, path, metadata=metadata)


def load_fitted(path: Path, model: str | None = None) -> Fitted:
    """Load a model file, refusing it unless it holds this kind of `model`."""
    from tfield_jax import io

    posterior, metadata = io.load_with_metadata(path)
    if not metadata.keys() >= {"model", "coords", "value", "sites"}:
        metadata = vars(_saved_from_python(posterior, path))
    known = {entry.name for entry in dataclasses.fields(Fitted)} - {"posterior"}
    fitted = Fitted(posterior=posterior, **{key: metadata[key] for key in known & set(metadata)})
    if model not in (None, fitted.model):
        raise InputError(
            f"{path} holds a {fitted.model} model, and this command needs a {model} model. "
            f"Fit one with `tfield fit --model {model}`."
        )
    return fitted


def _saved_from_python(posterior: Any, path: Path) -> Fitted:
    from tfield_jax.models.field.posterior import AnyFieldPosterior
    from tfield_jax.models.wishart import WishartPosterior

    if isinstance(posterior, WishartPosterior):
        from tfield_jax.cli.gauges import fitted_of

        return fitted_of(posterior)
    if not (isinstance(posterior, AnyFieldPosterior) and posterior.x.ndim == 2):
        raise InputError(
            f"{path} was saved from Python, and lacks the names of its columns and sites. "
            "Use it with tfield_jax.load, or fit the model with `tfield fit`."
        )
    return Fitted.of_field(posterior)
