"""The one loop over a timeline, for simulations and estimators alike."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, Protocol

import jax
import numpy as np
from jax import lax

from bioreactor_jax.model.model import Model
from bioreactor_jax.model.timeline import Knot, padded
from bioreactor_jax.numerics.cluster import collected
from bioreactor_jax.numerics.compiler import outermost_jit
from bioreactor_jax.numerics.derivatives import forward_mode, in_best_mode, may_reverse
from bioreactor_jax.numerics.loops import RESULT
from bioreactor_jax.numerics.trees import PyTree, is_compiling, is_traced, take
from bioreactor_jax.progress import progress_bar

PROGRESS_UPDATES = 50
FEWEST_REVERSED, MOST_FORWARD, SHORT_CARRY = 5, 32, 4096
# A reverse pass keeps the carry at each knot, and what its loops gave. The rest of a visit is computed again.
_KEEPING = jax.checkpoint_policies.save_only_these_names(RESULT)


class Task(Protocol):
    """A pytree that says what to do along a timeline. Its `rows`, if it has any, say which knots `finish` reports.

    If it `scores`, what is differentiated of its result is as a rule one number, the likelihood.
    """

    def begin(self, model: Model, first: Knot) -> PyTree:
        """What is carried from knot to knot."""

    def visit(self, model: Model, carry: PyTree, knot: Knot) -> tuple[PyTree, PyTree]:
        """The next carry, and the output at this knot."""

    def finish(self, model: Model, carry: PyTree, outputs: PyTree, knots: Knot) -> PyTree:
        """The result, from the last carry and the outputs of all knots."""


def _walk(task: Task, model: Model, knots: Knot) -> PyTree:

    def visit(carry: PyTree, knot: Knot) -> tuple[PyTree, PyTree]:
        return task.visit(model, carry, knot)

    carry = task.begin(model, take(knots, 0))
    carry, outputs = lax.scan(
        jax.checkpoint(visit, prevent_cse=False, policy=_KEEPING) if may_reverse() else visit, carry, knots
    )
    return task.finish(model, carry, outputs, knots)


@forward_mode()
def walk(task: Task, model: Model, knots: Knot) -> PyTree:
    """Run a task from beginning to end, within a compiled program that differentiates it in forward mode at most."""
    return _walk(task, model.packed(), knots)


def _prefers_reverse(inputs: int, task: Task, model: Model, knots: Knot) -> bool:
    """Reverse mode costs about five runs for each output, and forward mode up to one for each input.

    While the carry is short, further inputs only fill the vector registers, and forward mode also compiles faster.
    """
    if inputs > MOST_FORWARD or inputs < FEWEST_REVERSED or not getattr(task, "scores", False):
        return inputs > MOST_FORWARD
    with forward_mode():
        carry = jax.eval_shape(task.begin, model, take(knots, 0))
    return inputs * sum(leaf.size for leaf in jax.tree.leaves(carry)) > SHORT_CARRY


_compiled_walk = outermost_jit(in_best_mode(_walk, _prefers_reverse))


def drive(task: Task, model: Model, knots: Knot, progress: str | None = None) -> PyTree:
    """`walk`, compiled and differentiable. A label for `progress` shows a bar, unless something is traced."""
    model, count = model.packed(), len(knots.time)
    if is_traced(task, model, knots) or is_compiling() or not (progress or model.structure.large):
        return (_compiled_walk if may_reverse() else walk)(task, model, knots)
    carry, pieces, size = begin(task, model, knots), [], -(-count // PROGRESS_UPDATES) if progress else count
    for _, later, outputs in in_pieces(task, model, carry, knots, 0, size, progress):
        carry = later
        pieces.append(outputs)
    return finish(task, model, carry, jax.tree.map(lambda *parts: np.concatenate(parts), *pieces), knots)


def in_pieces(
    task: Task, model: Model, carry: PyTree, knots: Knot, first: int, size: int, label: str | None
) -> Iterator[tuple[int, PyTree, PyTree]]:
    """Walk on from the knot `first`. Yields how many knots are done, the carry, and the outputs of each piece.

    A single knot is visited in place, which uses up the carry.
    """
    task, count, filled = _without_rows(task), len(knots.time), jax.device_get(padded(knots, len(knots.time) + size))
    with progress_bar(label or "", count - first, label is not None) as done:
        for start in range(first, count, size):
            if size == 1:
                carry, outputs = _visit(carry, task, model, take(filled, start))
                outputs = jax.tree.map(lambda leaf: collected(leaf)[None], outputs)
            else:
                positions = np.arange(start, start + size)
                carry, outputs = _piece(task, model, carry, take(filled, positions), positions < count)
            yield min(start + size, count), carry, take(jax.device_get(outputs), slice(count - start))
            done(size)


def _without_rows(task: Any) -> Any:
    """Only `finish` reads the rows, whose number would otherwise compile a piece anew whenever the data grow."""
    return dataclasses.replace(task, rows=None) if hasattr(task, "rows") else task


def begin(task: Task, model: Model, knots: Knot) -> PyTree:
    return _begin(_without_rows(task), model, take(knots, 0))


@outermost_jit
@forward_mode()
def _begin(task: Task, model: Model, first: Knot) -> PyTree:
    return task.begin(model, first)


@functools.partial(outermost_jit, donate_argnums=0)
@forward_mode()
def _visit(carry: PyTree, task: Task, model: Model, knot: Knot) -> tuple[PyTree, PyTree]:
    return task.visit(model, carry, knot)


@outermost_jit
@forward_mode()
def _piece(task: Task, model: Model, carry: PyTree, knots: Knot, real: jax.Array) -> tuple[PyTree, PyTree]:
    def visit(carry: PyTree, item: tuple[Knot, jax.Array]) -> tuple[PyTree, PyTree]:
        later, output = task.visit(model, carry, item[0])
        return lax.cond(item[1], lambda: later, lambda: carry), output

    return lax.scan(visit, carry, (knots, real))


def finish(task: Task, model: Model, carry: PyTree, outputs: PyTree, knots: Knot) -> PyTree:
    """On the host, since naming the rows of a result would compile a kernel for each."""
    return jax.device_put(task.finish(model, *jax.device_get((carry, outputs, knots))))
