"""Several outputs before their data: the parameters, and their marginal likelihood."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, Self

import equinox as eqx
import numpy as np

from tfield_jax.core.errors import InputError
from tfield_jax.core.model import Model, P
from tfield_jax.core.parameters import Domain, converted, parameter, require_positive
from tfield_jax.kernels import Kernel, Sum
from tfield_jax.models.field.cokriging.regressions import (
    Cells,
    Prior,
    Reduced,
    nested_likelihoods,
    regressed,
)
from tfield_jax.models.field.cokriging.samples import Samples, located
from tfield_jax.models.field.cokriging.structures import Structures
from tfield_jax.models.field.cokriging.system import Cokriging
from tfield_jax.models.field.preparation import suited
from tfield_jax.models.field.prior import FieldPrior
from tfield_jax.numerics.arrays import Array, Converted, Data, OptionalReal, Real, Scalar
from tfield_jax.numerics.backend import host_may_compute, is_concrete, stop_gradient, take, xp
from tfield_jax.numerics.dispatch import compiled_unless


def _as_fields(fields: Any) -> tuple[FieldPrior, ...]:
    each = tuple(fields) if isinstance(fields, list | tuple) else (fields,)
    if not each or not all(isinstance(field, FieldPrior) for field in each):
        raise InputError(
            f"A CoField takes a Field, or a list with one for each output; not {fields!r}."
        )
    return each


def _on_host(model: "CoFieldPrior", _: Samples) -> bool:
    return host_may_compute() and all(field.kernel.runs_on_host for field in model.fields)


class CoFieldPrior(Model[P]):
    """All of a `CoField` that does not need its posterior. `CoField` describes the attributes."""

    fields: Converted[FieldPrior | Sequence[FieldPrior], tuple[FieldPrior, ...]] = converted(
        _as_fields
    )
    df: Real = parameter(
        Domain(
            log=True,
            starts=(0.1, 30),
            limits=(1e-10, 1e3),
            at_low="one variable is almost a function of the others",
            at_high="the variables look unrelated",
        ),
        default=3.0,
    )
    _: dataclasses.KW_ONLY
    scale: OptionalReal = parameter(
        Domain(log=True, starts=(0.1, 10), limits=(1e-8, 1e6), unit="value"), default=None
    )
    by_structure: bool = eqx.field(default=False, static=True)
    links: Array | None = eqx.field(default=None, repr=False)

    long_program = True

    def __check_init__(self) -> None:
        require_positive("df", self.df)
        if self.scale is not None:
            require_positive("scale", self.scale)
        if len({(each.trend, each.lonlat, each.kernel.stationary) for each in self.fields}) > 1:
            raise InputError(
                "The fields of a CoField must agree in trend and lonlat, and their kernels must be "
                "all stationary or all not."
            )
        for name in ("neighbours", "scale", "mean"):
            if any(getattr(field, name, None) is not None for field in self.fields):
                raise InputError(f"A Field's {name} is for one output. Leave it out for several.")

    @property
    def kernel(self) -> Kernel:
        """The first field's."""
        return self.fields[0].kernel

    def field_of(self, output: int) -> FieldPrior:
        return self.fields[output % len(self.fields)]

    def prepare(
        self, x: Data, y: Data, *, covariates: Data = None, error_variances: Data = None
    ) -> tuple[Self, Samples]:
        first = self.fields[0]
        sites, rows, table, names = located(
            first, x, y, covariates, error_variances, distinct=False
        )
        scales = 1 if self.scale is None else self.scale.size
        for count, what in (len(self.fields), "fields"), (scales, "scales"):
            if count not in (1, len(names)):
                raise InputError(f"y has {len(names)} outputs, but the CoField has {count} {what}.")
        for output, name in enumerate(names):
            field = self.field_of(output)
            field.kernel.check(sites.x.shape[1], lonlat=field.lonlat)
            if field.transform is not None:
                field.transform.check(table[:, output], f"Output {name!r}")
        data = Samples.of(sites, take(table, rows), names)
        model = dataclasses.replace(self, fields=[suited(field, sites) for field in self.fields])
        return model._anchored(data), data

    def _anchored(self, data: Samples) -> Self:
        """With the transforms and the scale that the data settle."""
        model, columns = self, [data.column(output) for output in range(len(data.names))]
        if len(self.fields) == 1 and (transform := self.fields[0].transform) is not None:
            shared = dataclasses.replace(self.fields[0], transform=transform.anchored(data.y))
            model = dataclasses.replace(self, fields=shared)
        elif len(self.fields) > 1:
            each: Iterable[tuple[Any, Any]] = zip(self.fields, columns, strict=True)
            model = dataclasses.replace(self, fields=[f.anchored(column) for f, column in each])
        scale = model._spreads(data) if self.scale is None else self.scale * np.ones(len(columns))
        return dataclasses.replace(model, scale=scale)

    def units(self, data: Samples) -> dict[str, Array]:
        return self.fields[0].units(data.sites) | {"value": self._spreads(data)}

    def _spreads(self, data: Samples) -> Array:
        variances = xp.var(self.cells(data).values, axis=0, where=data.counted)
        return xp.sqrt(variances + (variances == 0))

    def cells(self, data: Samples) -> Cells:
        values, known = [], []
        for output in range(len(data.names)):
            field, column = self.field_of(output), data.column(output)
            values.append(field.values(column))
            readings = column.readings
            known.append(
                np.zeros(len(data.y))
                if readings is None
                else field.error_sd(column) ** 2 + readings.variance
            )
        return Cells(xp.stack(values, axis=1), xp.stack(known, axis=1))

    def structures(self, data: Samples) -> Structures:
        return Structures.of(self.fields, len(data.names))

    def prior(self, data: Samples) -> Prior:
        assert self.scale is not None
        outputs, links = len(data.names), self.links
        if links is None:
            two_scales = any(isinstance(field.kernel, Sum) for field in self.fields)
            kinds = np.array([True, self.by_structure, self.by_structure and two_scales])
            links = np.broadcast_to(kinds[:, None], (outputs, 3, outputs))
        return Prior(self.df, self.scale, links)

    def likelihoods(self, data: Samples) -> list[Reduced]:
        """Each output's, given those before it."""
        structures, prior, cells = self.structures(data), self.prior(data), self.cells(data)
        if data.nested and data.readings is None and self.links is None and not self.by_structure:
            return nested_likelihoods(structures, prior, data, self._centred(data, cells).values)
        correlations = structures.correlations(data.sites.points, data.sites.points)
        chain = regressed(structures, correlations, prior, data, self._centred(data, cells))
        return [step.reduced for step in chain.steps]

    def log_evidence(self, data: Samples) -> Array:
        prior = self.prior(data)
        each = (reduced.log_evidence(prior) for reduced in self.likelihoods(data))
        return sum(each, self._log_jacobian(data))

    @compiled_unless(_on_host)
    def checked_evidence(self, data: Samples) -> Scalar:
        return self.log_evidence(data)

    @compiled_unless(_on_host)
    def closed_form(self, data: Samples) -> Cokriging:
        cells, known = self.cells(data), np.zeros(len(data.names))
        if data.readings is not None:
            measured = data.counted & ~data.readings.censored
            errors = xp.where(measured, cells.known, xp.where(measured.any(axis=0), np.nan, 0))
            known = xp.nanmedian(errors, axis=0)
        form = Cokriging.of(
            self.structures(data), self.prior(data), data, self._centred(data, cells), known
        )
        trends = self._least_squares(data, cells).T.ravel()
        shift = xp.concatenate([trends, np.zeros(len(form.coefficients) - len(trends))])
        return dataclasses.replace(
            form,
            coefficients=form.coefficients + shift,
            log_evidence=form.log_evidence + self._log_jacobian(data),
        )

    def _least_squares(self, data: Samples, cells: Cells) -> Array:
        """A rough trend. Taking it out changes no result, but keeps large terms from cancelling."""
        counted, basis = data.counted, data.sites.basis
        means = xp.sum(cells.values * counted, axis=0) / xp.sum(counted, axis=0)
        constant = (np.arange(basis.shape[1]) == 0) & (self.fields[0].trend != "zero")
        return stop_gradient(xp.outer(constant, means))

    def _centred(self, data: Samples, cells: Cells) -> Cells:
        trends = data.sites.basis @ self._least_squares(data, cells)
        return cells._replace(values=cells.values - trends)

    def _log_jacobian(self, data: Samples) -> Array:
        total = np.zeros(())
        for output in range(len(data.names)):
            if (transform := self.field_of(output).transform) is not None:
                column = data.column(output)
                total = total + xp.sum(transform.log_jacobian(column.y), where=column.measured)
        return total


def require_finite(form: Cokriging) -> None:
    if is_concrete(form) and not (
        np.isfinite(form.log_evidence).all() and np.isfinite(form.residuals).all()
    ):
        raise InputError(
            "These kernels give no positive definite matrix at these points. Check that each is a "
            "valid correlation for such inputs, or raise the nugget."
        )
