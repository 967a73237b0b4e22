"""Hooks for plotting and displaying objects. The package `report`, which imports all the types, registers them."""

import functools
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@functools.singledispatch
def figure_of(value: object) -> "Figure":
    raise TypeError(f"{type(value).__name__} has no figure.")


@functools.singledispatch
def html_of(value: object) -> str:
    raise TypeError(f"{type(value).__name__} has no display.")
