"""Covariates to a design matrix. formulaic parses and encodes, but is never let evaluate."""

import dataclasses
import functools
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
_TOKEN = re.compile(r"f(\d+)(?:\[(?:T\.)?(\d+)\])?")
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

    def applied(self, values: Array) -> Array:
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
        intercept: False leaves it out, whatever the formula says.
    """

    formula: str | None
    columns: tuple[str, ...]
    levels: tuple[tuple[str, tuple[str, ...]], ...] = ()
    terms: tuple[str, ...] = (INTERCEPT,)
    intercept: bool = True

    @classmethod
    def of(
        cls, formula: str | None, table: Mapping[str, Any], rows: Array, *, intercept: bool = True
    ) -> Self:
        """The design for these rows of the covariates, with all its terms."""
        design = cls(formula, tuple(table), intercept=intercept)
        if not table and formula is None:
            return design
        levels = tuple(
            (factor.text, categories_of(table[factor.column], rows))
            for factor in design._parsed()[1]
            if factor.function == "C" or (not factor.function and is_text(table[factor.column]))
        )
        for text, categories in levels:
            if len(categories) > _MOST_TERMS:
                raise InputError(
                    f"{text!r} has {len(categories):,} categories ({listing(categories, 3)}), and "
                    f"the most is {_MOST_TERMS}. If it is a number, mend the cells that hold text."
                )
        design = dataclasses.replace(design, levels=levels)
        terms = tuple(name for name, _ in _products(design))
        if len(terms) > _MOST_TERMS:
            raise InputError(
                f"The covariates give {len(terms):,} terms; the most is {_MOST_TERMS}."
            )
        return dataclasses.replace(design, terms=terms)

    @property
    def categories(self) -> dict[str, tuple[str, ...]]:
        """The levels of each column that has any."""
        levels = dict(self.levels)
        factors = self._parsed()[1] if levels else ()
        return {each.column: levels[each.text] for each in factors if each.text in levels}

    @property
    def words(self) -> dict[str, tuple[str, ...]]:
        """Those of the `categories` that are not numbers, and so are held as their positions."""
        return {name: each for name, each in self.categories.items() if not _are_numbers(each)}

    def matrix(self, table: Mapping[str, Any], rows: int) -> Array:
        """A (rows, terms) array. A row with a missing covariate holds NaN."""
        if not self.columns:
            return xp.ones((rows, len(self.terms)))
        return self.terms_at(self.numbers(table, rows))

    def numbers(self, table: Mapping[str, Any], rows: int, used: Array | None = None) -> Array:
        """The `columns` side by side, with NaN in the rows not `used`. A word is its position."""
        levels, categories = dict(self.levels), self.categories
        quantities = {each.column for each in self._parsed()[1] if each.text not in levels}
        used, columns = np.ones(rows, bool) if used is None else used, [np.zeros((rows, 0))]
        for name in self.columns:
            column, known = table[name], categories.get(name, ())
            if name in quantities or (_are_numbers(known) and not is_concrete(column)):
                values = inputs.as_numbers(column, f"Column {name!r}")
            else:
                values = np.append(marks_of(known), np.nan)[_positions(column, name, known, used)]
            columns.append(xp.where(used, values, np.nan))
        return xp.column_stack(columns)

    def terms_at(self, numbers: Array) -> Array:
        """The design matrix for these `numbers`, which may be traced."""
        levels, values = dict(self.levels), []
        for factor in self._parsed()[1]:
            column = numbers[:, self.columns.index(factor.column)]
            known = levels.get(factor.text)
            values.append(
                factor.applied(column) if known is None else _indicators(column, factor, known)
            )
        products, ones = dict(reversed(_products(self))), xp.ones(numbers.shape[:1])

        def term(name: str) -> Array:
            parts = (
                values[f] if level is None else values[f][level] for f, level in products[name]
            )
            return functools.reduce(xp.multiply, parts, ones)

        return xp.column_stack([numbers[:, :0], *map(term, self.terms)])

    def _parsed(self) -> tuple[list[list[str]], list[Variable]]:
        if self.formula is not None:
            terms, factors = _parse(self.formula)
        else:
            terms = [[], *([name] for name in self.columns)]
            factors = [Variable(name, name) for name in self.columns]
        return [term for term in terms if term or self.intercept], factors


@functools.lru_cache(maxsize=32)
def _products(design: Design) -> list[tuple[str, list[tuple[int, int | None]]]]:
    """Each term's name, and the factors that it multiplies: their positions, and their levels.

    formulaic chooses the terms that leave the matrix of full rank. It sees tokens for all names.
    """
    import pandas as pd

    (terms, factors), levels = design._parsed(), dict(design.levels)
    tokens = {factor.text: f"f{index}" for index, factor in enumerate(factors)}
    frame = pd.DataFrame(
        {
            token: pd.Categorical([], range(len(levels[text]))) if text in levels else np.zeros(0)
            for text, token in tokens.items()
        }
    )
    formula = _of_lookups([[tokens[text] for text in term] for term in terms])
    pattern = formula.get_model_matrix(frame, output="numpy", na_action="ignore", context={})

    def name(factor: int, level: int | None) -> str:
        text = factors[factor].text
        return text if level is None else f"{text}[{levels[text][level]}]"

    products = [
        [(int(factor), int(level) if level else None) for factor, level in _TOKEN.findall(column)]
        for column in pattern.model_spec.column_names
    ]
    return [(":".join(name(*part) for part in parts) or INTERCEPT, parts) for parts in products]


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
            text = is_text(column) and np.unique(labels_of(column)[rows], return_inverse=True)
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


def declared_categories(formula: str | None) -> set[str]:
    """The covariates that a formula marks with C()."""
    return (
        {each.column for each in _parse(formula)[1] if each.function == "C"} if formula else set()
    )


def as_columns(covariates: Any, rows: int, wanted: tuple[str, ...] | None) -> dict[str, Any]:
    """Covariates by name: those `wanted`, or else all. An array's columns are taken in order."""
    if inputs.column_names(covariates) is not None:
        table = covariates
    elif names := inputs.covariate_names(covariates):
        table = {names[0]: covariates}
    else:
        array = np.empty((0, 0)) if covariates is None else xp.asarray(covariates)
        if array.dtype.kind == "U":  # numbers in a list beside words must not become words
            array = np.asarray(covariates, object)
        columns = array.T if array.ndim > 1 else array.reshape(1, -1)
        fitting = wanted if wanted and len(wanted) == len(columns) else None
        names = tuple(inputs.default_names(fitting, "covariate", len(columns)))
        lone = np.ndim(array) == 1 and is_declared(covariates)
        table = dict(zip(names, [covariates] if lone else columns, strict=True))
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
        missing |= np.isnan(column) if column.dtype.kind in "fiub" else labels_of(column) == ""
    return missing


@functools.lru_cache(maxsize=32)
def _parse(text: str) -> tuple[list[list[str]], list[Variable]]:
    """The formula's terms, as the texts of the factors that each multiplies; and those factors."""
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
    return [[factor.expr for factor in term] for term in terms], [*factors.values()]


def _of_lookups(terms: list[list[str]]) -> Any:
    """A formula whose terms are products of these columns. An empty product is the intercept."""
    import formulaic
    from formulaic.parser import types

    one = [types.Factor("1", eval_method="literal")]
    products = ([types.Factor(name, eval_method="lookup") for name in term] for term in terms)
    return formulaic.Formula([types.Term(product or one) for product in products])


def is_declared(column: Any) -> bool:
    """Whether the column's own type says that it holds categories."""
    return str(getattr(column, "dtype", "")).lower().startswith(("categor", "enum", "dictionary"))


def is_text(column: Any) -> bool:
    if is_declared(column):
        return True
    values = xp.asarray(column)
    return values.dtype.kind in "OUST" and any(isinstance(cell, str | bytes) for cell in values)


def labels_of(column: Any) -> Array:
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


def categories_of(column: Any, rows: Array) -> tuple[str, ...]:
    """Those that occur in these rows: in a categorical's own order, or else sorted."""
    seen = set(labels_of(column)[rows])
    declared = getattr(getattr(column, "dtype", None), "categories", None)
    ordered = hasattr(declared, "dtype")  # the categories of a plain Polars column have no order
    order = labels_of(declared) if ordered else sorted(seen, key=_natural_order)
    return tuple(label for label in order if label in seen)


def _natural_order(label: str) -> tuple[int, str]:
    return (len(label) if label.isdigit() else 0), label


def _are_numbers(categories: tuple[str, ...]) -> bool:
    try:
        return all(f"{float(each):.15g}" == each != "nan" for each in categories)
    except ValueError:
        return False


def marks_of(categories: tuple[str, ...]) -> np.ndarray:
    """The numbers that stand for categories: their own, if they are numbers, or else 0, 1, 2."""
    return np.array(categories if _are_numbers(categories) else range(len(categories)), float)


def _positions(column: Any, name: str, categories: tuple[str, ...], used: Array) -> Array:
    """Each cell's place among the categories, or −1 if it is missing."""
    import pandas as pd

    labels = labels_of(column)
    positions = pd.Index(categories, dtype=object).get_indexer(labels)
    if (unseen := np.flatnonzero((positions < 0) & (labels != "") & used)).size:
        raise _unseen(name, str(labels[unseen[0]]), unseen[0], categories)
    return positions


def _indicators(values: Array, factor: Variable, categories: tuple[str, ...]) -> Array:
    """A row for each category, with 1 where the values are its mark."""
    marks, rounding = marks_of(categories)[:, None], max(xp.finfo(values.dtype).eps, 1e-14)
    matches = xp.abs(values - marks) <= rounding * np.abs(marks)
    known = matches.any(axis=0)
    unseen = ~known & ~xp.isnan(values)
    if is_concrete(unseen) and unseen.any():
        raise _unseen(factor.column, f"{values[unseen][0]:.15g}", unseen.argmax(), categories)
    message = f"Column {factor.column!r} holds a category that the model was not fitted to."
    return warned_if(unseen.any(), message, xp.where(known, matches, np.nan))


def _unseen(name: str, label: str, row: int, categories: tuple[str, ...]) -> InputError:
    return InputError(
        f"Column {name!r} holds {label!r} in {row_name(row)}, a category that the model was not "
        f"fitted to. {suggest(label, categories)}"
    )
