"""Smooths, such as s(depth), and random intercepts, such as (1|vessel).

Each is a few columns whose coefficients are independent normals, with one sd for the term.
"""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any, ClassVar, Self, final

import equinox as eqx
import numpy as np
from jaxtyping import Float

from tfield_jax.core import formulas, limits
from tfield_jax.core.errors import InputError, note, row_name
from tfield_jax.core.formulas import Variable
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import is_concrete, xp

TYPICAL = -1.0  # in place of a group: no group's own effect

_NAME = r"`[^`]+`|[\w.]+"
_SMOOTH = re.compile(
    rf"s\(\s*(?P<of>(?:log|sqrt)\((?:{_NAME})\)|{_NAME})\s*(?:,\s*k\s*=\s*(?P<knots>\d+)\s*)?\)"
)
_GROUP = re.compile(rf"\(\s*1\s*\|\s*(?P<of>{_NAME})\s*\)")
_LOOKS_RANDOM = re.compile(r"(?<![\w.])s\(|\|")
_SPLINE_KNOTS, _FEWEST_KNOTS, _MOST_KNOTS = 10, 3, 50


@final
@dataclasses.dataclass(frozen=True)
class Formula:
    """A formula taken apart.

    Attributes:
        fixed: The terms with coefficients of their own, with each smooth's straight line.
        smooths: What each is a function of, and its most knots.
        groups: The columns that have random intercepts.
    """

    fixed: str | None
    smooths: tuple[tuple[str, int], ...] = ()
    groups: tuple[str, ...] = ()

    @classmethod
    def parse(cls, text: str | None) -> Self:
        if text is None:
            return cls(None)
        fixed, smooths, groups = [], {}, []
        for term in _summands(text):
            if smooth := _SMOOTH.fullmatch(term.strip()):
                smooths[smooth["of"]] = int(smooth["knots"] or _SPLINE_KNOTS)
                fixed.append(smooth["of"])
            elif group := _GROUP.fullmatch(term.strip()):
                groups.append(group["of"].strip("`"))
            elif _LOOKS_RANDOM.search(re.sub(r"`[^`]*`", "", term)):
                raise InputError(
                    f"The formula cannot hold {term.strip()!r}. A smooth is written s(depth), "
                    "s(log(depth)) or s(depth, k=20), and a random intercept (1|vessel). Each is "
                    "added with +, and is in no interaction."
                )
            else:
                fixed.append(term)
        return cls("+".join(fixed) or "1", tuple(smooths.items()), tuple(dict.fromkeys(groups)))

    @property
    def fixed_columns(self) -> tuple[str, ...] | None:
        """None is all that are given."""
        return None if self.fixed is None else formulas.columns_of(self.fixed)

    @property
    def columns(self) -> tuple[str, ...] | None:
        fixed = self.fixed_columns
        return None if fixed is None else tuple(dict.fromkeys(fixed + self.groups))


def _summands(text: str) -> list[str]:
    """Cut at each + that is outside brackets and back quotes."""
    parts, depth = [""], 0
    for token in re.findall(r"`[^`]*`|.", text, re.DOTALL):
        depth += (token == "(") - (token == ")")
        if token == "+" and depth == 0:
            parts.append("")
        else:
            parts[-1] += token
    return parts


@final
class Smooth(eqx.Module):
    """What a natural cubic spline adds to a straight line, penalised by its ∫f″².

    The columns are uncorrelated with the line over the data, and their squares sum to 1 on average.
    So the term's scale is the usual size of the departure from the line.
    """

    of: str = eqx.field(static=True)
    knots: Float[Array, " knots"]
    mixing: Float[Array, "knots+2 size"]

    meaning: ClassVar[str] = "the usual size of the curve's departure from a straight line"

    @classmethod
    def over(cls, of: str, most: int, values: Array) -> Self:
        """With knots at quantiles of the distinct `values`."""
        distinct = np.unique(values)
        if not _FEWEST_KNOTS <= most <= _MOST_KNOTS:
            raise InputError(f"In s({of}), k must be from {_FEWEST_KNOTS} to {_MOST_KNOTS}.")
        if len(distinct) < _FEWEST_KNOTS:
            raise InputError(
                f"s({of}) needs at least {_FEWEST_KNOTS} distinct values, and there are "
                f"{len(distinct)}. Use {of} as a plain term."
            )
        knots = np.quantile(distinct, np.linspace(0, 1, min(most, len(distinct))))
        at_knots, at_data = (_cubics(knots, points) for points in (knots, values))
        natural = np.linalg.svd(at_knots[:, :2])[0][:, 2:]
        roughness, directions = np.linalg.eigh(natural.T @ at_knots[:, 2:] @ natural)
        wiggles = natural @ directions / np.sqrt(roughness.clip(min=1e-14 * roughness[-1]))
        line = np.linalg.lstsq(at_data[:, :2], at_data[:, 2:] @ wiggles)[0]
        mixing = np.vstack([-line, wiggles])
        return cls(of, knots, mixing * np.sqrt(len(values)) / np.linalg.norm(at_data @ mixing))

    @property
    def name(self) -> str:
        return f"s({self.of})"

    @property
    def variable(self) -> Variable:
        return _variable(self.of)

    @property
    def size(self) -> int:
        return self.mixing.shape[-1]

    def columns(self, numbers: Mapping[str, Array]) -> Array:
        values = self.variable.applied(numbers[self.variable.column])
        return _cubics(self.knots, values) @ self.mixing


def _variable(text: str) -> Variable:
    return Variable.parse(text) if text.endswith(")") else Variable(text, text.strip("`"))


def _cubics(knots: Array, values: Array) -> Array:
    """1, u and each |u − knot|³, where u runs from 0 to 1 over the knots."""
    u, places = ((each - knots[0]) / (knots[-1] - knots[0]) for each in (values, knots))
    return xp.column_stack([1 + 0 * u, u, xp.abs(u[:, None] - places[None]) ** 3])


@final
@dataclasses.dataclass(frozen=True)
class Group:
    """A random intercept for each of the `levels`, and a last one for any that was not seen."""

    column: str
    levels: tuple[str, ...]

    meaning: ClassVar[str] = "the sd of the groups' own levels"

    @property
    def name(self) -> str:
        return f"(1|{self.column})"

    @property
    def size(self) -> int:
        return len(self.levels) + 1

    def positions(self, column: Any, used: Array | None = None) -> Array:
        """Each cell's place among the levels, as a number; NaN if it is empty."""
        import pandas as pd

        labels = formulas.labels_of(column)
        places = pd.Index(self.levels, dtype=object).get_indexer(labels)
        unseen = (places < 0) & (labels != "") & (True if used is None else used)
        if unseen.any():
            row = int(unseen.argmax())
            note(
                f"Column {self.column!r} holds {labels[row]!r} in {row_name(row)}, which the model "
                "has not seen. It is taken as a new group, as is any other like it."
            )
        return np.where(unseen, len(self.levels), np.where(places < 0, np.nan, places))

    def columns(self, numbers: Mapping[str, Array]) -> Array:
        places = numbers[self.name][:, None]
        return (places == np.arange(self.size)[None]) + 0 * places


@final
class RandomTerms(eqx.Module):
    """All of a formula's smooths and groups."""

    smooths: tuple[Smooth, ...] = ()
    groups: tuple[Group, ...] = eqx.field(static=True, default=())

    @classmethod
    def of(cls, formula: Formula, table: Mapping[str, Any], rows: Array) -> Self:
        """For these rows of the covariates."""
        smooths = []
        for of, most in formula.smooths:
            variable = _variable(of)
            column = table[variable.column]
            if not is_concrete(column):
                raise InputError(
                    f"The knots of s({of}) are placed on the host, so the data's column cannot be "
                    "traced. Close over it, or call `prepare` first and pass its result."
                )
            if formulas.is_text(column):
                raise InputError(
                    f"s({of}) needs numbers, but {variable.column!r} holds categories. For a "
                    f"random intercept, write (1|{variable.column})."
                )
            values = variable.applied(np.asarray(column, float))[rows]
            smooths.append(Smooth.over(of, most, values))
        groups = [Group(name, formulas.categories_of(table[name], rows)) for name in formula.groups]
        for group in groups:
            limits.GROUPS.check(len(group.levels), group.name)
            if len(group.levels) < 2:
                raise InputError(f"{group.name} needs two groups or more. Leave the term out.")
        return cls(tuple(smooths), tuple(groups))

    @property
    def terms(self) -> tuple[Smooth | Group, ...]:
        return self.smooths + self.groups

    @property
    def spans(self) -> dict[str, slice]:
        """Each term's columns of the matrix."""
        ends = np.cumsum([term.size for term in self.terms], dtype=int).tolist()
        pairs = zip(self.terms, ends, strict=True)
        return {term.name: slice(end - term.size, end) for term, end in pairs}

    def matrix(self, numbers: Mapping[str, Array], rows: int) -> Float[Array, "rows columns"]:
        return xp.column_stack([xp.zeros((rows, 0)), *(t.columns(numbers) for t in self.terms)])

    def record(self) -> dict[str, Any]:
        return {
            "smooths": [[each.of, each.knots, each.mixing] for each in self.smooths],
            "groups": [[each.column, each.levels] for each in self.groups],
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self:
        smooths = tuple(Smooth(*each) for each in record.get("smooths", ()))
        return cls(smooths, tuple(Group(*each) for each in record.get("groups", ())))
