"""A mapping from names to values, many of which may be packed into one array."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from jax import Array

from bioreactor_jax.numerics.trees import record, static


@functools.lru_cache(maxsize=256)
def _numbered(names: tuple[str, ...]) -> dict[str, int]:
    return {title: number for number, title in enumerate(names)}


@record
class Pack:
    rows: Array | np.ndarray
    names: tuple[str, ...] = static()

    @property
    def places(self) -> dict[str, int]:
        return _numbered(self.names)


class Values(Mapping[str, Any]):
    """The `loose` values and those in the `packs`. A loose value hides a packed one of the same name."""

    def __init__(self, loose: Mapping[str, Any], packs: tuple[Pack, ...]) -> None:
        self.loose, self.packs, self._places = loose, packs, [pack.places for pack in packs]

    def place(self, title: object) -> tuple[int, int] | None:
        """Return the index of the pack that holds a name and its row there, or None if the name is loose or unknown."""
        if title not in self.loose:
            for number, places in enumerate(self._places):
                if title in places:
                    return number, places[str(title)]
        return None

    def __contains__(self, title: object) -> bool:
        return title in self.loose or self.place(title) is not None

    def __getitem__(self, title: str) -> Any:
        place = self.place(title)
        return self.loose[title] if place is None else self.packs[place[0]].rows[place[1]]

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys([*(title for pack in self.packs for title in pack.names), *self.loose]))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __or__(self, more: Mapping[str, Any]) -> "Values":
        return Values({**self.loose, **more}, self.packs)
