"""What a result says, apart from where it is shown: a terminal or a page."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, Self, final

from tfield_jax.core import registry
from tfield_jax.core.description import TextTable
from tfield_jax.report import painter

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@final
@dataclass(frozen=True)
class Picture:
    """A figure that is drawn only if someone will see it."""

    caption: str
    draw: Callable[[], "Figure"]
    _files: dict[str, bytes] = field(default_factory=dict, init=False, repr=False)
    _begun: dict[str, Future[bytes] | None] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, caption: str, path: str, *args: Any, **options: Any) -> Self:
        """The figure of the function at a registry `path`, so that matplotlib loads only then."""
        return cls(caption, partial(_drawn, path, *args, **options))

    def begin(self) -> None:
        """Hand it to the painter, if there is one."""
        self._begun["png"] = painter.begin(self.draw)

    def rendered(self, file_format: str = "png") -> bytes:
        """The file's content. It is drawn once, though both a page and a file may hold it."""
        if (begun := self._begun.pop(file_format, None)) and not begun.exception():
            self._files[file_format] = begun.result()
        if file_format not in self._files:
            from tfield_jax.drawing.style import render

            self._files[file_format] = render(self.draw, file_format)
        return self._files[file_format]


def _drawn(path: str, /, *args: Any, **options: Any) -> "Figure":
    return registry.resolve(path)(*args, **options)


@final
@dataclass(frozen=True)
class Section:
    title: str
    paragraphs: Sequence[str] = ()
    tables: Sequence[TextTable] = ()
    pictures: Sequence[Picture] = ()
    conclusion: str = ""  # what the tables come to, in a sentence

    def begin(self) -> None:
        for picture in self.pictures:
            picture.begin()
