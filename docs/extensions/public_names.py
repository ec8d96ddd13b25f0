"""Show names as users write them, and fail the build if the reference lacks a public one."""

import re
from collections.abc import Iterator
from types import ModuleType
from typing import Any

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging

import tfield_jax
from tfield_jax import sklearn


def public_modules(module: ModuleType, path: str) -> Iterator[tuple[str, ModuleType]]:
    yield path, module
    for name in module.__all__:
        if isinstance(inner := getattr(module, name), ModuleType):
            yield from public_modules(inner, f"{path}.{name}")


MODULES = dict(public_modules(tfield_jax, "tfield_jax"))


def shorten(_: Sphinx, page: nodes.document) -> None:
    """`tj.krige`; and a result's class by its bare name, since its module is internal."""
    for prefix in list(page.findall(addnodes.desc_addname)):
        path = prefix.astext().rstrip(".")
        if path in MODULES:
            prefix[:] = [nodes.Text(path.replace("tfield_jax", "tj") + ".")]
        elif path != sklearn.__name__:
            prefix.parent.remove(prefix)


def escape_stars(*event: Any) -> None:
    """Napoleon takes `x, **where` in a docstring's Args for the start of bold text."""
    lines = event[-1]
    lines[:] = [
        re.sub(r"(?<=, )\*+(?=\w+(, \*+\w+)*: )", lambda stars: r"\*" * len(stars[0]), line)
        for line in lines
    ]


def check(_: Sphinx, environment: BuildEnvironment) -> None:
    shown = environment.domains.python_domain.objects
    public = [
        (f"{path}.{name}", getattr(module, name))
        for path, module in {**MODULES, sklearn.__name__: sklearn}.items()
        for name in module.__all__
    ]
    described = {id(item) for name, item in public if name in shown}  # some have two names
    for name, item in public:
        if id(item) not in described and not isinstance(item, ModuleType):
            logging.getLogger(__name__).warning(f"{name} is public, and no page in api/ has it")


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", escape_stars, priority=400)
    app.connect("doctree-read", shorten)
    app.connect("env-check-consistency", check)
