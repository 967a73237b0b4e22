"""Walk a large ensemble, of which each device holds only its own share of the paths.

A share is moved block by block and in place, and only sums and histograms pass between devices.
"""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec

from bioreactor_jax.model import dynamics
from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics import cluster
from bioreactor_jax.numerics.blocks import division
from bioreactor_jax.numerics.cluster import AXIS
from bioreactor_jax.numerics.compiler import outermost_jit
from bioreactor_jax.numerics.summaries import summarise_row
from bioreactor_jax.numerics.trees import record, static, take
from bioreactor_jax.progress import progress_bar
from bioreactor_jax.simulation.checkpoint import EnsembleCheckpoint
from bioreactor_jax.simulation.outcome import Simulation
from bioreactor_jax.simulation.paths import Paths, among_survivors
from bioreactor_jax.simulation.stepper import paths_per_block
from bioreactor_jax.simulation.timeline import Knot

# Below this, one compiled loop over all knots is quicker, and a copy of the paths on each device costs little.
FEWEST_PATHS = 2**16
# The work between two saves takes at least this many times as long as a save.
WORK_PER_SAVE = 20

WHOLE, SHARED_OUT = PartitionSpec(), PartitionSpec(AXIS)


@record
class _Ensemble:
    """All that is the same for every path. What differs between paths is passed beside it, as `own`."""

    paths: Paths
    model: Model
    size: int = static()  # Of a block.
    share: int = static()  # The paths of a device, with those that only fill up the last blocks.

    def block(self, own: tuple[dict, dict], first: Any) -> tuple[Paths, Model]:
        stream = self.paths.stream._replace(first_path=self.paths.stream.first_path + self.numbered(first))
        given = self.paths.given and self.paths.given | own[1]
        return dataclasses.replace(self.paths, stream=stream, count=self.size, given=given), self.model.bind(own[0])

    def numbered(self, position: Any) -> jax.Array:
        return lax.axis_index(AXIS).astype(np.uint32) * np.uint32(self.share) + position


def walk_in_shares(
    paths: Paths, model: Model, knots: Knot, progress: bool, store: EnsembleCheckpoint | None
) -> Simulation:
    """As `drive`, for known numbers. The paths are the same, and the summaries differ by rounding at most."""
    count, devices, total = paths.count or 1, cluster.mesh().size, len(knots.time)
    blocks, size = division(count, paths_per_block(paths.stepper, count), devices)
    varied = tuple(
        {name: x for name, x in (table or {}).items() if np.ndim(x)} for table in (model.values, paths.given)
    )
    common = dataclasses.replace(paths, rows=None, given=paths.given and paths.given | dict.fromkeys(varied[1], 0.0))
    plain = model.bind(dict.fromkeys(varied[0], 0.0), forward_only=True)
    ensemble = _Ensemble(common, plain, size, blocks * size // devices)
    scattered = functools.partial(cluster.scattered, length=blocks * size)
    own, knots = jax.tree.map(scattered, varied), jax.device_get(knots)

    saved = store.load(paths, model, knots) if store else None
    history = list(map(list, zip(*saved[0], strict=True))) if saved else []
    cluster.check_agreement(b"".join(np.asarray(part).tobytes() for part in jax.tree.leaves((varied, len(history)))))
    if saved:
        carry_form = jax.eval_shape(_begin, ensemble, own, take(knots, 0))
        carry = jax.tree.unflatten(jax.tree.structure(carry_form), map(scattered, saved[1]))
    else:
        carry = _begin(ensemble, own, take(knots, 0))

    def whole(leaf: jax.Array) -> np.ndarray:
        return cluster.collected(leaf)[..., :count]

    def joined() -> list[np.ndarray]:
        return [np.stack(leaves) for leaves in zip(*history, strict=True)]

    due = 0.0
    with progress_bar("Simulating", total - len(history), progress) as done:
        for number in range(len(history), total):
            carry, summary, kept = _visit(carry, ensemble, own, take(knots, number))
            history.append(jax.tree.leaves((jax.device_get(summary), jax.tree.map(whole, kept))))
            if store and (number == total - 1 or cluster.from_each(time.monotonic() >= due)[0]):
                started = time.monotonic()
                store.save(joined(), map(whole, jax.tree.leaves(carry)))
                due = time.monotonic() + WORK_PER_SAVE * (time.monotonic() - started)
            done(1)

    def handed_over(leaf: jax.Array) -> jax.Array:
        values = jax.device_put(whole(leaf)).block_until_ready()
        leaf.delete()
        return values

    outputs = paths.outputs_from(joined())
    return jax.device_put(paths.finish(model, jax.tree.map(handed_over, carry), outputs, knots))


def _on_each_device(function: Callable, arguments: tuple, results: Any) -> Callable:
    return jax.shard_map(function, mesh=cluster.mesh(), in_specs=arguments, out_specs=results, check_vma=False)


@outermost_jit
def _begin(ensemble: _Ensemble, own: tuple, first: Knot) -> tuple:
    def share(ensemble: _Ensemble, own: tuple, first: Knot) -> tuple:
        def one_block(start: jax.Array) -> tuple:
            paths, model = ensemble.block(_sliced(own, start, ensemble.size), start)
            return paths.begin(model, first)

        starts = np.arange(0, ensemble.share, ensemble.size, dtype=np.uint32)
        return jax.tree.map(jnp.ravel, lax.map(one_block, starts))

    return _on_each_device(share, (WHOLE, SHARED_OUT, WHOLE), SHARED_OUT)(ensemble, own, first)


@functools.partial(outermost_jit, donate_argnums=0)
def _visit(carry: tuple, ensemble: _Ensemble, own: tuple, knot: Knot) -> tuple:
    def share(carry: tuple, ensemble: _Ensemble, own: tuple, knot: Knot) -> tuple:
        def one_block(number: jax.Array, carry: tuple) -> tuple:
            start = number.astype(np.uint32) * np.uint32(ensemble.size)
            paths, model = ensemble.block(_sliced(own, start, ensemble.size), start)
            moved = paths.moved(model, _sliced(carry, start, ensemble.size), knot)
            return jax.tree.map(lambda all_, part: lax.dynamic_update_slice_in_dim(all_, part, start, 0), carry, moved)

        carry = lax.fori_loop(0, ensemble.share // ensemble.size, one_block, carry)
        return carry, *_report(ensemble, ensemble.model.bind(own[0]), carry, knot)

    results = (SHARED_OUT, WHOLE, PartitionSpec(None, AXIS))
    return _on_each_device(share, (SHARED_OUT, WHOLE, SHARED_OUT, WHOLE), results)(carry, ensemble, own, knot)


def _sliced(tree: Any, start: jax.Array, size: int) -> Any:
    return jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size), tree)


def _report(ensemble: _Ensemble, model: Model, carry: tuple, knot: Knot) -> tuple:
    """The summary and the survivors, and any kept values. Only one quantity at a time is held for all paths."""
    paths, (after_event, before_event, health) = ensemble.paths, carry
    state, model = before_event or after_event, knot.at(model)
    working = (health.status == 0) & (ensemble.numbered(lax.iota(np.uint32, ensemble.share)) < (paths.count or 1))
    alive = lax.psum(jnp.sum(working, dtype=np.int32), AXIS)

    def values_of(title: str) -> jax.Array:
        return dynamics.like(dynamics.evaluate(model, state, knot.time)[title], state[0])

    def summarised(weights: jax.Array) -> Any:
        rows = [functools.partial(values_of, title) for title in model.structure.quantities]
        return lax.map(
            lambda row: summarise_row(lax.switch(row, rows), weights, paths.levels, (AXIS,)), np.arange(len(rows))
        )

    summary = among_survivors(summarised, working, alive)
    return (summary, alive), dynamics.quantities(model, state, knot.time) if paths.keep else None
