"""One self-contained HTML page: no script, no link, and users' text stays text."""

import base64
from collections.abc import Sequence
from importlib import resources

import jinja2

from tfield_jax.report.content import Picture, Section


def html_page(
    title: str,
    sections: Sequence[Section],
    warnings: Sequence[str],
    notes: Sequence[str],
    commands: Sequence[str],
    version: str,
) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    source = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    return environment.from_string(source).render(
        title=title,
        sections=sections,
        warnings=warnings,
        notes=notes,
        commands=commands,
        embedded=_embedded,
        version=version,
    )


def _embedded(picture: Picture) -> str:
    return "data:image/png;base64," + base64.b64encode(picture.rendered()).decode("ascii")
