"""Simulate a large ensemble, with each device holding only its own share of the paths.

A share is moved block by block and in place, and only sums and histograms pass between devices.
"""

import dataclasses
import functools
import itertools
import time
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec

from bioreactor_jax.model import dynamics
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.timeline import Knot
from bioreactor_jax.numerics import cluster
from bioreactor_jax.numerics.blocks import division
from bioreactor_jax.numerics.cluster import AXIS
from bioreactor_jax.numerics.summaries import Summary, summarise_row
from bioreactor_jax.numerics.trees import PyTree, record, static, take
from bioreactor_jax.results.simulation import Simulation
from bioreactor_jax.simulation import driver
from bioreactor_jax.simulation.checkpoint import EnsembleCheckpoint
from bioreactor_jax.simulation.paths import Carry, Paths, among_survivors, sampled
from bioreactor_jax.simulation.steppers.stepper import paths_per_block

# Below this, one compiled loop over all knots is quicker, and a copy of the paths on each device costs little.
FEWEST_PATHS = 2**16
# The work between two saves takes at least this many times as long as a save.
WORK_PER_SAVE = 20

WHOLE = PartitionSpec()


@record
class _InShares:
    """A sharded `Paths` task. `varied` holds the model values and the given states that differ between paths."""

    paths: Paths
    varied: tuple[dict[str, Array], dict[str, Array]]
    size: int = static()  # The number of paths in a block.
    share: int = static()  # The number of paths on a device, including padding.

    def _numbered(self, position: Array) -> Array:
        return lax.axis_index(AXIS).astype(np.uint32) * np.uint32(self.share) + position

    def _sliced(self, tree: PyTree, start: Array) -> PyTree:
        return jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, self.size, leaf.ndim - 1), tree)

    def _block(self, model: Model, start: Array) -> tuple[Paths, Model]:
        (values, states), stream = self._sliced(self.varied, start), self.paths.stream
        stream, given = stream._replace(first_path=stream.first_path + self._numbered(start)), self.paths.given
        return dataclasses.replace(
            self.paths, stream=stream, count=self.size, given=given and given | states
        ), model.bind(values)

    def _on_each_device(self, function: Callable, results: PyTree, model: Model, carry: PyTree, knot: Knot) -> PyTree:
        own_layout = dataclasses.replace(self, paths=WHOLE, varied=_shared_out(self.varied))  # type: ignore[arg-type]
        layout = (
            own_layout,
            WHOLE,
            _shared_out(carry),
            WHOLE,
        )
        mapped = jax.shard_map(function, mesh=cluster.mesh(), in_specs=layout, out_specs=results, check_vma=False)
        return mapped(self, model, carry, knot)

    def begin(self, model: Model, first: Knot) -> Carry:
        def share(task: _InShares, model: Model, _: None, first: Knot) -> Carry:
            def one_block(start: Array) -> Carry:
                paths, block_model = task._block(model, start)
                return paths.begin(block_model, first)

            blocks = lax.map(one_block, np.arange(0, task.share, task.size, dtype=np.uint32))
            return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1), blocks)

        state = PartitionSpec(None, AXIS) if model.structure.large else PartitionSpec(AXIS)
        return self._on_each_device(share, (state, state, PartitionSpec(AXIS)), model, None, first)

    def visit(self, model: Model, carry: Carry, knot: Knot) -> tuple[Carry, tuple]:
        def share(task: _InShares, model: Model, carry: Carry, knot: Knot) -> tuple[Carry, tuple]:
            def one_block(number: Array, carry: Carry) -> Carry:
                start = number.astype(np.uint32) * np.uint32(task.size)
                paths, block_model = task._block(model, start)
                moved = paths.moved(block_model, task._sliced(carry, start), knot)
                return jax.tree.map(
                    lambda all_, part: lax.dynamic_update_slice_in_dim(all_, part, start, part.ndim - 1), carry, moved
                )

            carry = lax.fori_loop(0, task.share // task.size, one_block, carry)
            return carry, task._report(knot.at(model.bind(task.varied[0])), carry, knot)

        return self._on_each_device(
            share, (_shared_out(carry), (WHOLE, WHOLE, PartitionSpec(None, AXIS))), model, carry, knot
        )

    def _report(self, model: Model, carry: Carry, knot: Knot) -> tuple:
        """Return the summary, the number of survivors and any kept values.

        For a small model, only one quantity at a time is held in memory for all paths.
        """
        paths, state, values = self.paths, sampled(carry), dynamics.quantities(model, sampled(carry), knot.time)
        working = (carry[2].status == 0) & (self._numbered(lax.iota(np.uint32, self.share)) < (paths.count or 1))
        alive = lax.psum(jnp.sum(working, dtype=np.int32), AXIS)

        def values_of(title: str) -> Array:
            return dynamics.like(dynamics.evaluate(model, state, knot.time)[title], state[0])

        def summarised(weights: Array) -> Summary:
            def of_row(number: Array) -> Summary:
                row = values[number] if model.structure.large else lax.switch(number, branches)
                return summarise_row(row, weights, paths.levels, (AXIS,))

            branches = [functools.partial(values_of, title) for title in model.structure.quantities]
            return lax.map(of_row, np.arange(len(branches)))

        return among_survivors(summarised, working, alive), alive, values if paths.keep else None

    def finish(self, model: Model, carry: Carry, outputs: tuple, knots: Knot) -> Simulation:
        return self.paths.finish(model, carry, outputs, knots)


def _shared_out(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: cluster.on_last_axis(leaf.ndim), tree)


def drive_in_shares(
    paths: Paths, model: Model, knots: Knot, progress: str | None, store: EnsembleCheckpoint | None
) -> Simulation:
    """Like `drive`, but sharded and for untraced values. The paths are the same; summaries differ only by rounding."""
    count, devices, total = paths.count or 1, cluster.mesh().size, len(knots.time)
    blocks, size = division(count, paths_per_block(paths.stepper, model, count), devices)
    varied = model.varied, {title: value for title, value in (paths.given or {}).items() if np.ndim(value)}
    common = dataclasses.replace(paths, rows=None, given=paths.given and paths.given | dict.fromkeys(varied[1], 0.0))
    scattered = functools.partial(cluster.scattered, length=blocks * size)
    task = _InShares(common, jax.tree.map(scattered, varied), size, blocks * size // devices)
    plain, knots = model.packed().bind(dict.fromkeys(varied[0], 0.0)), jax.device_get(knots)

    saved = store.load(paths, model, knots) if store else None
    history, first = ([saved[0]], len(saved[0][0])) if saved else ([], 0)
    cluster.check_agreement(b"".join(np.asarray(part).tobytes() for part in jax.tree.leaves((varied, first))))
    if saved:  # A file holds one vector of paths after another.

        def restored(form: jax.ShapeDtypeStruct, vectors: Iterator[np.ndarray] = saved[1]) -> Array:
            return scattered(
                next(vectors) if form.ndim == 1 else np.stack(list(itertools.islice(vectors, form.shape[0])))
            )

        carry = jax.tree.map(restored, jax.eval_shape(task.begin, plain, take(knots, 0)))
    else:
        carry = driver.begin(task, plain, knots)

    def whole(leaf: Array) -> np.ndarray:
        return cluster.collected(leaf)[..., :count]

    def joined() -> list[np.ndarray]:
        return [np.concatenate(leaves) for leaves in zip(*history, strict=True)]

    due = 0.0
    for done, later, (summary, alive, kept) in driver.in_pieces(task, plain, carry, knots, first, 1, progress):
        carry = later
        history.append(jax.tree.leaves((summary, alive, None if kept is None else kept[..., :count])))
        if store and (done == total or cluster.from_each(time.monotonic() >= due)[0]):
            started = time.monotonic()
            store.save(joined(), (row for leaf in jax.tree.leaves(carry) for row in np.atleast_2d(whole(leaf))))
            due = time.monotonic() + WORK_PER_SAVE * (time.monotonic() - started)

    def handed_over(leaf: Array) -> Array:
        values = jax.device_put(whole(leaf)).block_until_ready()
        leaf.delete()
        return values

    return driver.finish(paths, model, jax.tree.map(handed_over, carry), paths.outputs_from(joined()), knots)
