"""Progress bars and one-line news, on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

Advance = Callable[[int], None]


def unwatched(count: int) -> None:
    """The `Advance` of work that has no bar."""


class Display:
    """Bars appear only on a terminal; a log gets the lines alone."""

    def __init__(self, *, shown: bool = True) -> None:
        self._console = Console(stderr=True, quiet=not shown)
        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        drawn = shown and self._console.is_terminal
        self._bars = Progress(*columns, console=self._console, transient=True, disable=not drawn)

    def __enter__(self) -> "Display":
        if not self._bars.disable:
            self._bars.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not self._bars.disable:
            self._bars.stop()

    def say(self, line: str) -> None:
        self._console.print(line, markup=False, highlight=False, emoji=False, soft_wrap=True)

    def start(self, what: str, total: int | None) -> tuple[Advance, Callable[[], None]]:
        """A new bar's `advance` and `finish`."""
        task = self._bars.add_task(what, total=total)
        return lambda count: self._bars.advance(task, count), lambda: self._bars.remove_task(task)

    @contextmanager
    def bar(self, what: str, total: int | None) -> Iterator[Advance]:
        advance, finish = self.start(what, total)
        try:
            yield advance
        finally:
            finish()


SILENT = Display(shown=False)
