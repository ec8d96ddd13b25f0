"""Write reference.md from the public names' signatures and docstrings."""

import dataclasses
import inspect
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import tfield_jax as tj
from tfield_jax import sklearn
from tfield_jax.core.posterior import Posterior
from tfield_jax.distributions import Distribution
from tfield_jax.fitting.result import FitResult
from tfield_jax.models.field import AnyFieldPosterior
from tfield_jax.models.field.batch import FieldBatch
from tfield_jax.models.field.cokriging import CoPosterior
from tfield_jax.models.knots.posterior import KnotPosterior
from tfield_jax.models.wishart.posterior import WishartPosterior

INTRODUCTION = """# Reference

Every public name, with `import tfield_jax as tj`. `help(name)` describes the arguments.
`python docs/reference.py` writes this page, and a test keeps it current.
"""
METHODS = {
    "A `Field`, `WishartField` or `KnotField`": (tj.Field, "condition log_marginal_likelihood"),
    "A `Field`": (tj.Field, "simulate"),
    "Every posterior": (
        Posterior,
        "parameters targets predict_at sampler without labelled summary plot",
    ),
    "The result of `fit`": (
        FitResult,
        "converged message parameters standard_errors intervals plot",
    ),
    "A field's posterior": (
        AnyFieldPosterior,
        "predict predict_joint predict_gradient simulate sample_paths update leave_one_out without "
        "members parameters summary",
    ),
    "The posterior of several outputs": (
        CoPosterior,
        "outputs correlation predict simulate update",
    ),
    "The posterior from `fit_many`": (FieldBatch, "predict"),
    "A `WishartField`'s posterior": (WishartPosterior, "predict simulate parameters"),
    "A `KnotField`'s posterior": (KnotPosterior, "predict simulate slice_scales"),
    "A prediction": (
        Distribution,
        "median interval quantile cdf sf log_prob crps sample "
        "expected_improvement log_expected_improvement plot",
    ),
    "`MultivariateT`": (tj.MultivariateT, "marginals linear conditional cdf sf log_prob sample"),
}


def entry(name: str, item: Any) -> str:
    described = callable(item) or isinstance(item, property)
    summary = " ".join(((described and inspect.getdoc(item)) or "").split("\n\n")[0].split())
    return f"- `{name}{arguments(item)}`" + (f"\\\n  {summary}" if summary else "")


def arguments(item: Any) -> str:
    if not callable(item) or inspect.isabstract(item):
        return ""
    if isinstance(item, type) and issubclass(item, Exception):
        return ""
    signature = inspect.signature(item.__init__ if dataclasses.is_dataclass(item) else item)
    plain = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return str(inspect.Signature([p for p in plain if p.name != "self"]))


def sections(title: str, module: ModuleType) -> Iterator[str]:
    names = set(module.__all__) - set(tj.__all__ if module is tj.analysis else ())
    members = {name: getattr(module, name) for name in sorted(names, key=str.lower)}
    inner = {name: item for name, item in members.items() if isinstance(item, ModuleType)}
    entries = [entry(name, item) for name, item in members.items() if name not in inner]
    yield "\n".join([f"## `{title}`\n", *entries, ""])
    for name, item in inner.items():
        yield from sections(f"{title}.{name}", item)


def page() -> str:
    parts = [INTRODUCTION, *sections("tj", tj), *sections("tfield_jax.sklearn", sklearn)]
    for title, (owner, names) in METHODS.items():
        entries = [entry(f".{name}", getattr(owner, name)) for name in names.split()]
        parts.append("\n".join([f"## {title}\n", *entries, ""]))
    return "\n".join(parts)


if __name__ == "__main__":
    Path(__file__).with_suffix(".md").write_text(page(), encoding="utf-8")
