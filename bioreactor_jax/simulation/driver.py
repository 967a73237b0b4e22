"""The one loop over a timeline, for simulations and estimators alike."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, Protocol

import jax
import numpy as np
from jax import lax

from bioreactor_jax.model.model import Model
from bioreactor_jax.model.outline import interpreter
from bioreactor_jax.model.timeline import Knot
from bioreactor_jax.numerics.cluster import collected
from bioreactor_jax.numerics.compiler import outermost_jit
from bioreactor_jax.numerics.derivatives import forward_mode, in_best_mode, may_reverse
from bioreactor_jax.numerics.loops import RESULT, scan_up_to
from bioreactor_jax.numerics.tape import doubled
from bioreactor_jax.numerics.trees import PyTree, is_compiling, is_traced, take
from bioreactor_jax.progress import progress_bar

PROGRESS_UPDATES = 50
# A small task is interpreted from tapes if it has at most this many knots, in pieces of at most this many.
MOST_INTERPRETED, INTERPRETED_PIECE = 2048, 256
FEWEST_REVERSED, MOST_FORWARD, SHORT_CARRY = 5, 32, 4096
# A reverse pass stores the carry at each knot and the results of its loops. The rest of a visit is recomputed.
_KEEPING = jax.checkpoint_policies.save_only_these_names(RESULT)


class Task(Protocol):
    """A pytree that says what to do along a timeline. Its `rows`, if it has any, say which knots `finish` reports.

    If `scores` is true, usually only one number of its result is differentiated: the likelihood. If `is_small` is true,
    a short timeline is run with the model's formulas interpreted from tapes. Such a task also says whether it is
    `noisy`, and has a method `trimmed` that cuts its outputs to a number of quantities.
    """

    def begin(self, model: Model, first: Knot) -> PyTree:
        """Return the first carry, which is the state that is passed from knot to knot."""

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
def walk(task: Task, model: Model, knots: Knot, count: jax.Array | None = None) -> PyTree:
    """Run a task from beginning to end, within a compiled program that differentiates it in forward mode at most.

    If `count` is given, only that many knots are visited, and the outputs of the rest are zero.
    """
    model = model.packed()
    if count is None:
        return _walk(task, model, knots)
    carry = task.begin(model, take(knots, 0))
    return task.finish(model, *scan_up_to(count, functools.partial(task.visit, model), carry, knots), knots)


def _prefers_reverse(inputs: int, task: Task, model: Model, knots: Knot) -> bool:
    """Whether reverse mode is cheaper. It costs about five runs per output, and forward mode up to one per input.

    While the carry is short, further inputs only fill the vector registers, and forward mode also compiles faster.
    """
    if inputs > MOST_FORWARD or inputs < FEWEST_REVERSED or not getattr(task, "scores", False):
        return inputs > MOST_FORWARD
    with forward_mode():
        carry = jax.eval_shape(task.begin, model, take(knots, 0))
    return inputs * sum(leaf.size for leaf in jax.tree.leaves(carry)) > SHORT_CARRY


_compiled_walk = outermost_jit(in_best_mode(_walk, _prefers_reverse))


def drive(task: Task, model: Model, knots: Knot, progress: str | None = None) -> PyTree:
    """Run a task like `walk`, compiled and differentiable.

    A `progress` label shows a bar, unless anything is traced.
    """
    model, count = model.packed(), len(knots.time)
    if is_traced(task, model, knots) or is_compiling():
        return (_compiled_walk if may_reverse() else walk)(task, model, knots)
    # Long data logs differ in length from run to run, and pieces of a fixed length compile only once.
    logged = getattr(task, "is_small", False) and count > MOST_INTERPRETED
    if not ((small := _stand_in(task, model, knots)) or logged or progress or model.structure.large):
        return _compiled_walk(task, model, knots)
    size = MOST_INTERPRETED if logged else -(-count // PROGRESS_UPDATES) if progress else count
    size = min(max(size, 16), INTERPRETED_PIECE) if small else size
    carry, pieces = begin(task, model, knots), []
    for _, later, outputs in in_pieces(task, model, carry, knots, 0, size, progress):
        carry = later
        pieces.append(outputs)
    return finish(task, model, carry, jax.tree.map(lambda *parts: np.concatenate(parts), *pieces), knots)


def in_pieces(
    task: Task, model: Model, carry: PyTree, knots: Knot, first: int, size: int, label: str | None
) -> Iterator[tuple[int, PyTree, PyTree]]:
    """Run in pieces from the knot `first`. After each, yield the number of knots done, the carry and its outputs.

    A piece of one knot updates the carry in place, so the old carry cannot be used again.
    """
    small, count, knots = _stand_in(task, model, knots), len(knots.time), jax.device_get(knots)
    # Padding a piece saves recompiling for more rows, but is costly where each knot keeps all paths.
    keeps = getattr(task, "keep", False) or getattr(task, "smoothing", False)
    bare, room = _without_rows(task), size if keeps and not small else doubled(INTERPRETED_PIECE if small else 1, size)
    with progress_bar(label or "", count - first, label is not None) as done:
        for start in range(first, count, size):
            length = min(size, count - start)
            if room == 1:
                carry, outputs = _visit(carry, bare, model, take(knots, start))
                outputs = jax.tree.map(lambda leaf: collected(leaf)[None], outputs)
            else:
                piece = take(knots, np.minimum(np.arange(start, start + room), count - 1))
                carry, outputs = _piece(bare, small or model, carry, piece, np.int32(length))
            outputs = jax.tree.map(lambda leaf, length=length: np.asarray(leaf)[:length], outputs)
            yield start + length, carry, bare.trimmed(outputs, len(model.structure.quantities)) if small else outputs
            done(length)


def _stand_in(task: Any, model: Model, knots: Knot) -> Model | None:
    if not getattr(task, "is_small", False) or len(knots.time) > MOST_INTERPRETED:
        return None
    found = interpreter(model, model.varied, knots.inputs, task.noisy)
    return found and found.stand_in(model, knots.inputs)


def _without_rows(task: Any) -> Any:
    """Drop the task's `rows`, which only `finish` reads. Otherwise a piece would recompile whenever the data grow."""
    return dataclasses.replace(task, rows=None) if hasattr(task, "rows") else task


def begin(task: Task, model: Model, knots: Knot) -> PyTree:
    return _begin(_without_rows(task), _stand_in(task, model, knots) or model, take(knots, 0))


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
def _piece(task: Task, model: Model, carry: PyTree, knots: Knot, count: jax.Array) -> tuple[PyTree, PyTree]:
    return scan_up_to(count, functools.partial(task.visit, model), carry, knots)


def finish(task: Task, model: Model, carry: PyTree, outputs: PyTree, knots: Knot) -> PyTree:
    """Call `task.finish` on NumPy arrays, since in JAX each named row of the result would compile a kernel."""
    return jax.device_put(task.finish(model, *jax.device_get((carry, outputs, knots))))
