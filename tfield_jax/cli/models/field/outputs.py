"""`--value a,b,c`: reading several outputs, and the commands' view of their posterior."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, final

from tfield_jax.cli.adapter import Adapter
from tfield_jax.cli.lazy import io, np, pd
from tfield_jax.cli.options import names
from tfield_jax.cli.reading import BELOW_LIMIT, TableFlags
from tfield_jax.core.errors import InputError, listing
from tfield_jax.core.schema import Schema

if TYPE_CHECKING:
    from tfield_jax.io import Table
    from tfield_jax.models.field.cokriging import CoPosterior  # noqa: F401


@final
@dataclass(frozen=True)
class Values:
    """The rows of a table to fit, and what `krige` takes as their `y` and `censored`."""

    table: "Table"  # Python 3.15 would look "io.Table" up, and so load JAX
    schema: Schema
    y: Any
    censored: Any
    units: tuple[str | None, ...] = ()

    @classmethod
    def read(
        cls,
        table: "io.Table",
        layout: TableFlags,
        covariates: Sequence[str],
        others: Sequence[str],
        *,
        censored: str | None,
        error_sd: str | None,
    ) -> "Values":
        """`covariates` and the `others` are columns that every row needs."""
        from tfield_jax.io.tables import laboratory

        if len(outputs := _value_columns(table, layout.value)) < 2:
            if censored and table.kind(censored) == "text":
                marked_rows = laboratory.marked_below_limit(table, censored)
                table = table.with_columns({table.find(censored): marked_rows})
            alike = [error_sd] if error_sd and error_sd in others else []
            table, schema = layout.read(
                table, covariates, others, limits=True, further=True, alike=alike
            )
            laboratory.warn_of_pooled_dates(table, schema.coordinates, covariates)
            below, y = table.numbers(BELOW_LIMIT), table.numbers(schema.value)
            below = np.maximum(below, table.numbers(censored)) if censored else below
            return cls(table, schema, pd.Series(y, name=schema.value), below)
        if censored or error_sd:
            raise InputError(
                "--censored and --error-sd describe one value. With several, write a detection "
                "limit in its own cell, as <0.5; for known errors, use tj.krige in Python."
            )
        marked = replace(layout, value=_ANY, units=None)
        table, schema = marked.read(_marked(table, outputs), covariates, others, further=True)
        for name in set(outputs) & {*schema.coordinates, *map(table.find, covariates)}:
            raise InputError(f"{name!r} is both a value and an input. Leave it out of one of them.")
        given = names(layout.units)
        units = given if len(given) == len(outputs) else [layout.units] * len(outputs)
        values, limits, found = _cells(table, dict(zip(outputs, units, strict=True)))
        schema = replace(schema, value=", ".join(outputs), units=None)
        return cls(table, schema, values, limits, found)

    def labelled(self, posterior: Any) -> Any:
        schema = self.schema
        posterior = posterior.labelled(value=schema.value, units=schema.units, crs=schema.crs)
        return replace(posterior, units=self.units) if self.units else posterior


_ANY = "any of the values"


def _value_columns(table: "io.Table", flag: str | None) -> list[str]:
    """The columns that `--value` lists. One whose own name holds a comma stays whole."""
    from tfield_jax.core.names import matches

    parts, columns = (flag or "").split(","), list[str]()
    whole = [name for name in table.columns if "," in name]
    while len(names(flag)) > 1 and parts:
        ends = (end for end in range(len(parts), 1, -1) if matches(",".join(parts[:end]), whole))
        end = next(ends, 1)
        name, parts = ",".join(parts[:end]).strip(), parts[end:]
        if name and table.find(name) in columns:
            raise InputError(f"--value names {name!r} twice.")
        columns += [table.find(name)] if name else []
    return columns


def _marked(table: "io.Table", outputs: Sequence[str]) -> "io.Table":
    """With a column that is empty only where all the outputs are."""
    empty = np.all([table.missing(name) for name in outputs], axis=0)
    marked = table.with_columns({_ANY: np.where(empty, np.nan, 1)})
    return replace(marked, units={**table.units, _ANY: "1"})  # so no column of units applies


def _cells(
    table: "io.Table", units: Mapping[str, str | None]
) -> tuple[dict[str, Any], dict[str, Any], tuple[str | None, ...]]:
    """Each output's values in the unit wanted, which are detection limits, and their unit."""
    from tfield_jax.io.tables.units import in_one_unit

    split = {n: in_one_unit(table.split_limits(n, BELOW_LIMIT), n, u) for n, u in units.items()}
    values = {name: own.numbers(name) for name, own in split.items()}
    below = {name: own.numbers(BELOW_LIMIT) for name, own in split.items()}
    return values, below, tuple(units[name] or own.unit(name) for name, own in split.items())


class SeveralOutputs(Adapter["CoPosterior"]):
    """What the commands do otherwise for several outputs. It goes before a field's adapter."""

    @property
    def observed(self) -> "np.ndarray":
        return np.asarray(self.posterior.y)

    def quantities(self, flags: Mapping[str, Any]) -> dict[str, Schema]:
        outputs = self.posterior.outputs
        suffixes = io.grid_prediction.suffixes_of(outputs)
        return {
            end: self.posterior[name].schema for end, name in zip(suffixes, outputs, strict=True)
        }

    def pictured(self, flags: Mapping[str, Any]) -> dict[str, Schema]:
        return self.quantities(flags)

    def test_set(self, table: "io.Table") -> tuple["io.Table", dict[str, Any]]:
        schema, outputs = self.schema, [*filter(table.has, self.posterior.outputs)]
        if not outputs:
            wanted = listing(self.posterior.outputs, 20)
            raise InputError(f"{table.source} has none of the columns {wanted} to score.")
        table = _marked(table, outputs).complete([*schema.coordinates, *schema.covariates, _ANY])
        y, censored, _ = _cells(
            table, {name: self.posterior[name].schema.units for name in outputs}
        )
        return table, self.arguments(table) | {"y": y, "censored": censored}
