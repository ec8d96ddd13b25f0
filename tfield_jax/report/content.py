"""What a result says, apart from where it is shown: a terminal or a page."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self, final

from tfield_jax.core import registry
from tfield_jax.core.description import TextTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@final
@dataclass(frozen=True)
class Picture:
    """A figure that is drawn only if someone will see it."""

    caption: str
    draw: Callable[[], "Figure"]
    _files: dict[str, bytes] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, caption: str, path: str, *args: Any, **options: Any) -> Self:
        """The figure of the function at a registry `path`, so that matplotlib loads only then."""
        return cls(caption, lambda: registry.resolve(path)(*args, **options))

    def rendered(self, file_format: str = "png") -> bytes:
        """The file's content. It is drawn once, though both a page and a file may hold it."""
        from tfield_jax.report.style import render

        if file_format not in self._files:
            self._files[file_format] = render(self.draw, file_format)
        return self._files[file_format]


@final
@dataclass(frozen=True)
class Section:
    title: str
    paragraphs: Sequence[str] = ()
    tables: Sequence[TextTable] = ()
    pictures: Sequence[Picture] = ()
    conclusion: str = ""  # what the tables come to, in a sentence
