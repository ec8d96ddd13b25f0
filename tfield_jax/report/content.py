"""What a result says, apart from where it is shown: a terminal or a page."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, final

from tfield_jax.core.description import TextTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@final
@dataclass(frozen=True)
class Picture:
    """A figure that is drawn only if someone will see it."""

    caption: str
    draw: Callable[[], "Figure"]

    def rendered(self, file_format: str) -> bytes:
        from tfield_jax.report.style import render

        return render(self.draw, file_format)

    @cached_property
    def png(self) -> bytes:
        """Drawn once, though both a page and a file may hold it."""
        return self.rendered("png")


@final
@dataclass(frozen=True)
class Section:
    title: str
    paragraphs: Sequence[str] = ()
    tables: Sequence[TextTable] = ()
    pictures: Sequence[Picture] = ()
    conclusion: str = ""  # what the tables come to, in a sentence
