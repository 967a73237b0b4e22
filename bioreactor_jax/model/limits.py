"""Refuse a model or a request that is too large, before any time or memory is spent on it."""

import contextlib
import functools
import graphlib
import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from bioreactor_jax.errors import InputError
from bioreactor_jax.model.expression import Expression
from bioreactor_jax.model.parser import parse_formula

MAX_STATES = 2_000
MAX_ENTRIES = 20_000
MAX_TOTAL_DEPTH = 200


def check_counts(section: str, count: int) -> None:
    limit = MAX_STATES if section in ("species", "variables") else MAX_ENTRIES
    if count > limit:
        raise InputError(f"there are {count:,} entries, and the limit is {limit:,}.")


def check_depth(declaration: Mapping[str, Any], slots: Iterable[tuple[str, dict, str]]) -> None:
    """Refuse formulas that nest too deeply for recursive evaluation, counting the named formulas that they use."""
    texts = [(title, table.get(key)) for title, table, key in slots]
    texts += [(title, entry["formula"]) for title, entry in declaration["expressions"].items()]
    texts += [(f"[derivatives] {title}", text) for title, text in declaration["derivatives"].items()]
    texts += [(f"[algebraic] {title}", entry["zero"]) for title, entry in declaration.get("algebraic", {}).items()]
    for section, key in (("reactions", "rate"), ("transfers", "rate"), ("sensors", "measures"), ("events", "when")):
        texts += [(f"[{section}] {title}", entry.get(key)) for title, entry in declaration[section].items()]
    formulas = _parsed(texts)
    depths: dict[str, int] = {}
    try:
        order = list(
            graphlib.TopologicalSorter({key: formula.names for key, formula in formulas.items()}).static_order()
        )
    except graphlib.CycleError:
        return  # Reported, with the names, when the model is built.
    for title in filter(formulas.__contains__, order):
        depths[title] = _depth(formulas[title], depths)
        if depths[title] > MAX_TOTAL_DEPTH:
            raise InputError(
                f"{title}: with the expressions that it uses, a formula may nest {MAX_TOTAL_DEPTH} operations deep."
            )


def _parsed(entries: Iterable[tuple[str, object]]) -> dict[str, Expression]:
    formulas = {}
    for title, text in entries:
        if isinstance(text, str):
            with contextlib.suppress(InputError):  # Reported, with its place, when the model is built.
                formulas[title] = parse_formula(text)
    return formulas


def _depth(node: Expression, depths: Mapping[str, int]) -> int:
    if node.operator == "name":
        return 1 + depths.get(str(node.value), 0)
    return 1 + max((_depth(argument, depths) for argument in node.arguments), default=0)


@functools.cache
def machine_bytes() -> float:
    """Return the memory of this machine or container in bytes, or infinity if the system does not say."""
    sizes = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(size for size in sizes if size > 0)


def check_memory(numbers: float, what: str, remedy: str) -> None:
    """Refuse a task that cannot fit in memory. It must hold at least `numbers` values at once, at 8 bytes each."""
    if 8 * numbers > (available := machine_bytes()):
        raise InputError(
            f"{what} would take at least {8 * numbers / 2**30:,.1f} GiB of memory, "
            f"and this machine has {available / 2**30:,.1f} GiB. {remedy}"
        )


def check_estimation(estimator: Any, structure: Any, kept_rows: int = 0) -> None:
    """Refuse a filter or smoother that cannot fit in memory.

    A filter holds two generations of particles, or two covariances. A smoother also keeps one for each row.
    """
    states, quantities = len(structure.states), len(structure.quantities)
    if particles := getattr(estimator, "count", 0):
        numbers = particles * (2 * states + quantities + 2 + kept_rows * (quantities + 1))
        what, remedy = f"{particles:,} particles", "Ask for fewer particles"
    else:
        numbers, what, remedy = states**2 * (2 + kept_rows), f"the covariances of {states:,} states", "Use fewer states"
    smoothed = f", smoothed over {kept_rows:,} rows," * bool(kept_rows)
    check_memory(numbers, what + smoothed, remedy + ", or do not smooth" * bool(kept_rows) + ".")
