"""The one loop over a timeline, for simulations and estimators alike."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Protocol

import jax
import numpy as np
from jax import lax

from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics.compiler import outermost_jit
from bioreactor_jax.numerics.derivatives import through_jacobian
from bioreactor_jax.numerics.trees import is_compiling, is_traced, take
from bioreactor_jax.progress import progress_bar
from bioreactor_jax.simulation.timeline import Knot, padded

PROGRESS_UPDATES = 50


class Task(Protocol):
    """A pytree that says what to do along a timeline. Its `rows`, if it has any, say which knots `finish` reports."""

    def begin(self, model: Model, first: Knot) -> Any:
        """What is carried from knot to knot."""

    def visit(self, model: Model, carry: Any, knot: Knot) -> tuple[Any, Any]:
        """The next carry, and the output at this knot."""

    def finish(self, model: Model, carry: Any, outputs: Any, knots: Knot) -> Any:
        """The result, from the last carry and the outputs of all knots."""


def walk(task: Task, model: Model, knots: Knot) -> Any:
    """Run a task from beginning to end."""

    def visit(carry: Any, knot: Knot) -> tuple[Any, Any]:
        return task.visit(model, carry, knot)

    carry = task.begin(model, take(knots, 0))
    carry, outputs = lax.scan(visit if model.forward_only else jax.checkpoint(visit, prevent_cse=False), carry, knots)
    return task.finish(model, carry, outputs, knots)


def _walk_forward(task: Task, model: Model, knots: Knot) -> Any:
    return walk(task, model.bind({}, forward_only=True), knots)


_compiled_walk = outermost_jit(through_jacobian(_walk_forward, reversible=walk))


def drive(task: Task, model: Model, knots: Knot, progress: str | None = None) -> Any:
    """`walk`, compiled and differentiable. A label for `progress` shows a bar, unless something is traced."""
    if progress is None or is_traced(task, model, knots) or is_compiling():
        return walk(task, model, knots) if model.forward_only else _compiled_walk(task, model, knots)
    model, pieces = model.bind({}, forward_only=True), []
    carry, size = begin(task, model, knots), -(-len(knots.time) // PROGRESS_UPDATES)
    for _, later, outputs in in_pieces(task, model, carry, knots, 0, size, progress):
        carry = later
        pieces.append(outputs)
    return finish(task, model, carry, jax.tree.map(lambda *parts: np.concatenate(parts), *pieces), knots)


def in_pieces(task: Task, model: Model, carry: Any, knots: Knot, first: int, size: int, label: str) -> Iterator[tuple]:
    """Walk on from the knot `first`. Yields how many knots are done, the carry, and the outputs of each piece."""
    count = len(knots.time)
    filled = padded(knots, count + size)
    with progress_bar(label, count - first) as done:
        for start in range(first, count, size):
            positions = np.arange(start, start + size)
            carry, outputs = _piece(_without_rows(task), model, carry, take(filled, positions), positions < count)
            yield min(start + size, count), carry, take(jax.device_get(outputs), slice(count - start))
            done(size)


def _without_rows(task: Any) -> Any:
    """Only `finish` reads the rows, whose number would otherwise compile a piece anew whenever the data grow."""
    return dataclasses.replace(task, rows=None)


def begin(task: Task, model: Model, knots: Knot) -> Any:
    return _begin(_without_rows(task), model, take(knots, 0))


@jax.jit
def _begin(task: Task, model: Model, first: Knot) -> Any:
    return task.begin(model, first)


@outermost_jit
def _piece(task: Task, model: Model, carry: Any, knots: Knot, real: jax.Array) -> tuple[Any, Any]:
    def visit(carry: Any, item: tuple[Knot, jax.Array]) -> tuple[Any, Any]:
        later, output = task.visit(model, carry, item[0])
        return lax.cond(item[1], lambda: later, lambda: carry), output

    return lax.scan(visit, carry, (knots, real))


def finish(task: Task, model: Model, carry: Any, outputs: Any, knots: Knot) -> Any:
    """On the host, since naming the rows of a result would compile a kernel for each."""
    return task.finish(model, *jax.device_get((carry, outputs, knots)))
