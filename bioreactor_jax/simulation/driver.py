"""The one loop over a timeline, for simulations and estimators alike."""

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
    """A pytree that says what to do along a timeline."""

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
    model = model.bind({}, forward_only=True)
    count = len(knots.time)
    size = -(-count // PROGRESS_UPDATES)
    filled = padded(knots, count + -count % size)
    pieces = []
    with progress_bar(progress, count) as done:
        carry = _begin(task, model, take(knots, 0))
        for first in range(0, count, size):
            positions = np.arange(first, first + size)
            carry, outputs = _piece(task, model, carry, take(filled, positions), positions < count)
            pieces.append(jax.device_get(outputs))
            done(size)
    return _finish(task, model, carry, jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *pieces), knots)


@jax.jit
def _begin(task: Task, model: Model, first: Knot) -> Any:
    return task.begin(model, first)


@outermost_jit
def _piece(task: Task, model: Model, carry: Any, knots: Knot, real: jax.Array) -> tuple[Any, Any]:
    def visit(carry: Any, item: tuple[Knot, jax.Array]) -> tuple[Any, Any]:
        later, output = task.visit(model, carry, item[0])
        return lax.cond(item[1], lambda: later, lambda: carry), output

    return lax.scan(visit, carry, (knots, real))


@jax.jit
def _finish(task: Task, model: Model, carry: Any, outputs: Any, knots: Knot) -> Any:
    return task.finish(model, carry, outputs, knots)
