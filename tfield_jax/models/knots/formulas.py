"""Covariates to a design matrix. formulaic parses and encodes, but is never let evaluate."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any, Self, final

import equinox as eqx
import numpy as np

from tfield_jax.core import inputs
from tfield_jax.core.errors import InputError, listing, row_name, suggest
from tfield_jax.core.traced_warnings import warned_if
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import is_concrete, xp

INTERCEPT = "intercept"

_COLUMN = r"`(?P<quoted>[^`]+)`|(?P<plain>[\w.]+)"
_CALL = re.compile(rf"(?P<function>C|log|sqrt|I)\((?:{_COLUMN})(?: \*\* (?P<power>[2-9]))?\)")
_MOST_TERMS = 500


@final
@dataclasses.dataclass(frozen=True)
class Variable:
    """A column, or one of the few functions of a column that a formula may use."""

    text: str
    column: str
    function: str = ""
    power: int = 1

    @classmethod
    def parse(cls, text: str) -> Self:
        call = _CALL.fullmatch(text)
        if call is None or (call["power"] and call["function"] != "I"):
            raise InputError(
                f"A formula is never run as code, so it cannot hold {text!r}. It may use columns, "
                "C(a), log(a), sqrt(a) and I(a**2); put anything else in a column of its own."
            )
        return cls(text, call["quoted"] or call["plain"], call["function"], int(call["power"] or 1))

    def numbers(self, column: Any) -> Array:
        values = inputs.as_numbers(column, f"Column {self.column!r}")
        with np.errstate(all="ignore"):
            result = {"log": xp.log, "sqrt": xp.sqrt}.get(self.function, xp.asarray)(values)
        undefined = ~xp.isfinite(result) & ~xp.isnan(values)
        if is_concrete(undefined) and (bad := np.flatnonzero(undefined)).size:
            raise InputError(
                f"Column {self.column!r} is {values[bad[0]]:g} in {row_name(bad[0])}, where "
                f"{self.text} has no value. Mend the row, or change the formula."
            )
        if self.function in ("log", "sqrt"):
            result = warned_if(undefined.any(), f"{self.text} has no value in some rows.", result)
        return result**self.power


@final
@dataclasses.dataclass(frozen=True)
class Design:
    """How covariates become the columns of the design matrix.

    Attributes:
        formula: Such as "log(depth) * gear". None is an intercept and every column.
        columns: The covariates that it reads.
        levels: For each categorical factor, its categories. The first is the baseline.
        terms: The names of the matrix's columns, and of their coefficients.
    """

    formula: str | None
    columns: tuple[str, ...]
    levels: tuple[tuple[str, tuple[str, ...]], ...] = ()
    terms: tuple[str, ...] = (INTERCEPT,)

    @classmethod
    def of(cls, formula: str | None, table: Mapping[str, Any], rows: Array) -> Self:
        """The design for these rows of the covariates, with all its terms."""
        design = cls(formula, tuple(table))
        if not table and formula is None:
            return design
        levels = tuple(
            (factor.text, _categories(table[factor.column], rows))
            for factor in design._parsed()[1]
            if factor.function == "C" or (not factor.function and _is_text(table[factor.column]))
        )
        for text, categories in levels:
            if len(categories) > _MOST_TERMS:
                raise InputError(
                    f"{text!r} has {len(categories):,} categories ({listing(categories, 3)}), and "
                    f"the most is {_MOST_TERMS}. If it is a number, mend the cells that hold text."
                )
        design = dataclasses.replace(design, levels=levels)
        terms = design._encode(dict.fromkeys(table, np.zeros(0)), 0)[1]
        if len(terms) > _MOST_TERMS:
            raise InputError(
                f"The covariates give {len(terms):,} terms; the most is {_MOST_TERMS}."
            )
        return dataclasses.replace(design, terms=terms)

    def matrix(self, table: Mapping[str, Any], rows: int) -> Array:
        """A (rows, terms) array. A row with a missing covariate holds NaN."""
        if not self.columns:
            return xp.ones((rows, len(self.terms)))
        matrix, terms = self._encode(table, rows)
        return matrix[:, [terms.index(term) for term in self.terms]]

    def _parsed(self) -> tuple[Any, list[Variable]]:
        if self.formula is not None:
            return _parse(self.formula)
        factors = [Variable(name, name) for name in self.columns]
        return _of_lookups([[], *([name] for name in self.columns)]), factors

    def _encode(self, table: Mapping[str, Any], rows: int) -> tuple[Array, tuple[str, ...]]:
        import pandas as pd

        (formula, factors), levels = self._parsed(), dict(self.levels)
        numbers = {f.text: f.numbers(table[f.column]) for f in factors if f.text not in levels}
        categories = {
            f.text: _categorical(table[f.column], f.column, levels[f.text])
            for f in factors
            if f.text in levels
        }
        # formulaic sees 1 for every number. The numbers, which may be traced, multiply in after.
        index = range(rows if levels else 1)
        frame = pd.DataFrame(categories | dict.fromkeys(numbers, 1.0), index=index)
        pattern = formula.get_model_matrix(frame, output="numpy", na_action="ignore", context={})
        names = [name.replace("[T.", "[") for name in pattern.model_spec.column_names]
        matrix = np.array(pattern, dtype=float).reshape(len(index), len(names))
        matrix[frame.isna().any(axis=1)] = np.nan
        for text, values in numbers.items():
            uses = np.zeros(len(names), dtype=bool)
            for term, positions in pattern.model_spec.term_indices.items():
                uses[positions] = any(factor.expr == text for factor in term.factors)
            matrix = matrix * xp.where(uses, values[:, None], 1)
        return matrix, tuple(INTERCEPT if name == "Intercept" else name for name in names)


@final
class RawColumns(eqx.Module):
    """Named columns as a pytree of numbers. Text is held as positions in its sorted `labels`."""

    values: tuple[Array, ...]
    names: tuple[str, ...] = eqx.field(static=True)
    labels: tuple[tuple[str, ...] | None, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, table: Mapping[str, Any], rows: Any = slice(None)) -> Self:
        values, labels = [], []
        for name, column in table.items():
            text = _is_text(column) and np.unique(_labels(column)[rows], return_inverse=True)
            values.append(text[1] if text else inputs.as_numbers(column, name)[rows])
            labels.append(tuple(text[0]) if text else None)
        return cls(tuple(values), tuple(table), tuple(labels))

    def by_name(self) -> dict[str, Array]:
        columns = zip(self.names, self.values, self.labels, strict=True)
        return {
            name: each if text is None else np.array(text)[each] for name, each, text in columns
        }


def columns_of(formula: str) -> tuple[str, ...]:
    """The covariates that a formula reads."""
    return tuple(dict.fromkeys(factor.column for factor in _parse(formula)[1]))


def as_columns(covariates: Any, rows: int, wanted: tuple[str, ...] | None) -> dict[str, Any]:
    """Covariates by name: those `wanted`, or else all. An array's columns are taken in order."""
    if inputs.column_names(covariates) is not None:
        table = covariates
    elif names := inputs.covariate_names(covariates):
        table = {names[0]: covariates}
    else:
        array = np.empty((0, 0)) if covariates is None else xp.asarray(covariates)
        columns = array.T if array.ndim > 1 else array.reshape(1, -1)
        fitting = wanted if wanted and len(wanted) == len(columns) else None
        names = tuple(inputs.default_names(fitting, "covariate", len(columns)))
        table = dict(zip(names, columns, strict=True))
    present = inputs.column_names(table) or ()
    for name in present if wanted is None else wanted:
        if name not in present:
            remedy = suggest(name, present) if present else "Give it in `covariates`."
            raise InputError(f"The model needs the covariate {name!r}. {remedy}")
        if np.shape(table[name]) != (rows,):
            shape = np.shape(table[name])
            raise InputError(f"Covariate {name!r} has shape {shape}, but x has {rows} rows.")
    return {name: table[name] for name in (present if wanted is None else wanted)}


def incomplete(table: Mapping[str, Any], rows: int) -> Array:
    """Which rows are known to lack a covariate."""
    missing = np.zeros(rows, dtype=bool)
    for column in map(np.asarray, filter(is_concrete, table.values())):
        missing |= np.isnan(column) if column.dtype.kind in "fiub" else _labels(column) == ""
    return missing


def _parse(text: str) -> tuple[Any, list[Variable]]:
    """The formula with every factor made a plain look-up, and those factors."""
    import formulaic

    try:
        parsed = formulaic.Formula(text)
    except (formulaic.errors.FormulaicError, SyntaxError, ValueError, RecursionError) as error:
        raise InputError(
            f"The formula {text!r} cannot be read: {str(error).splitlines()[0]}"
        ) from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise InputError(f"Give only the covariates' side of {text!r}, such as 'depth + C(gear)'.")
    terms = [[factor for factor in term.factors if factor.expr != "1"] for term in parsed]
    factors = {
        factor.expr: Variable(factor.expr, factor.expr)
        if factor.eval_method.name == "LOOKUP"
        else Variable.parse(factor.expr)
        for term in terms
        for factor in term
    }
    return _of_lookups([[factor.expr for factor in term] for term in terms]), [*factors.values()]


def _of_lookups(terms: list[list[str]]) -> Any:
    """A formula whose terms are products of these columns. An empty product is the intercept."""
    import formulaic
    from formulaic.parser import types

    one = [types.Factor("1", eval_method="literal")]
    products = ([types.Factor(name, eval_method="lookup") for name in term] for term in terms)
    return formulaic.Formula([types.Term(product or one) for product in products])


def _is_text(column: Any) -> bool:
    if str(getattr(column, "dtype", "")).lower().startswith(("categor", "enum")):
        return True
    values = xp.asarray(column)
    return values.dtype.kind in "OUS" and any(isinstance(cell, str | bytes) for cell in values)


def _labels(column: Any) -> Array:
    """Cells as text, with "" for missing. 2003 and 2003.0 are one category."""
    import pandas as pd

    if not is_concrete(column):
        raise InputError(
            "Categories are encoded on the host, so their column cannot be traced. Close over it, "
            "or call `prepare` or the posterior's `targets` first and pass its result."
        )
    codes, cells = pd.factorize(np.asarray(column, dtype=object))
    texts = [f"{cell:.15g}" if isinstance(cell, float) else str(cell) for cell in cells]
    return np.array([*texts, ""], dtype=object)[codes]


def _categories(column: Any, rows: Array) -> tuple[str, ...]:
    """Those that occur in these rows: in a pandas categorical's own order, or else sorted."""
    seen = set(_labels(column)[rows])
    declared = getattr(getattr(column, "dtype", None), "categories", None)
    order = sorted(seen, key=_natural_order) if declared is None else _labels(declared)
    return tuple(label for label in order if label in seen)


def _natural_order(label: str) -> tuple[int, str]:
    return (len(label) if label.isdigit() else 0), label


def _categorical(column: Any, name: str, categories: tuple[str, ...]) -> Any:
    import pandas as pd

    labels = _labels(column)
    codes = pd.Index(categories, dtype=object).get_indexer(labels)
    if (unseen := np.flatnonzero((codes < 0) & (labels != ""))).size:
        label = str(labels[unseen[0]])
        raise InputError(
            f"Column {name!r} holds {label!r} in {row_name(unseen[0])}, a category that the model "
            f"was not fitted to. {suggest(label, categories)}"
        )
    return pd.Categorical.from_codes(codes, categories)
