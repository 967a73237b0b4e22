"""Work on the parts of a long table on several cores. NumPy and pandas release the interpreter's lock."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
Result = TypeVar("Result")
# Only this many parts are submitted at once, so that an error wastes little time and memory.
_AHEAD = 16


def in_threads(function: Callable[[T], Result], parts: Sequence[T]) -> Iterator[Result]:
    """Map a function over the parts in a thread pool, and yield the results in order."""
    if len(parts) < 2:
        yield from map(function, parts)
        return
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
        for first in range(0, len(parts), _AHEAD):
            yield from pool.map(function, parts[first : first + _AHEAD])
