"""Progress bars, which stay outside compiled code."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from html import escape


@contextmanager
def progress_bar(label: str, total: int, wanted: bool = True) -> Iterator[Callable[[int], None]]:
    """Show a bar on a terminal or in a notebook, and yield the function that advances it."""
    if not wanted:
        yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    if console.is_jupyter:
        yield from _in_notebook(label, total)
        return
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(label, total=total)
        yield lambda done: bar.advance(task, done)


def _in_notebook(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Show the bar as plain HTML, since rich would need widgets in a notebook."""
    from IPython.display import DisplayHandle

    handle, count = DisplayHandle(), 0

    def advance(done: int) -> None:
        nonlocal count
        count += done
        handle.update({"text/html": f'{escape(label)} <progress value="{count}" max="{total}"></progress>'}, raw=True)

    handle.display({"text/plain": ""}, raw=True)
    advance(0)
    try:
        yield advance
    finally:
        handle.update({"text/plain": ""}, raw=True)
