"""Tables and pictures as HTML for a notebook's cell. Users' text stays text."""

import base64
from collections.abc import Callable, Iterable
from html import escape
from typing import Any

from tfield_jax.core.description import TextTable
from tfield_jax.drawing.view import View

# Notebooks read $...$ as a formula, except inside these classes.
_PLAIN_TEXT = "tex2jax_ignore mathjax_ignore"


def cell(parts: Iterable[str]) -> str:
    return f'<div class="{_PLAIN_TEXT}">{"".join(parts)}</div>'


def preformatted(text: str) -> str:
    return f"<pre>{escape(text)}</pre>"


def paragraph(text: str, tag: str = "span") -> str:
    return f"<p><{tag}>{escape(text)}</{tag}></p>"


def table(content: TextTable) -> str:
    sides = ["right" if numeric else "left" for numeric in content.numeric()]

    def row(texts: Iterable[str], tag: str) -> str:
        cells = (
            f'<{tag} style="text-align:{side}">{escape(text)}</{tag}>'
            for text, side in zip(texts, sides, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>"

    caption = content.caption and f"<caption>{escape(content.caption)}</caption>"
    body = "".join(row(texts, "td") for texts in content.cells())
    return (
        f"<table>{caption}<thead>{row(content.header, 'th')}</thead><tbody>{body}</tbody></table>"
    )


def picture(view: View) -> str:
    from tfield_jax.drawing.prediction import view_figure

    return figure(lambda: view_figure(view), view.caption)


def figure(draw: Callable[[], Any], caption: str) -> str:
    from tfield_jax.drawing.style import render

    content = base64.b64encode(render(draw, dpi=90)).decode("ascii")
    source = f'src="data:image/png;base64,{content}" alt="{escape(caption)}"'
    return f'<img {source} style="max-width:100%">{paragraph(caption, "small")}'
