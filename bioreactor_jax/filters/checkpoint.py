"""Carry an estimate forward as its data grow."""

from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from bioreactor_jax.filters.job import Job
from bioreactor_jax.filters.result import Estimate
from bioreactor_jax.numerics.trees import PyTree, real_type, take
from bioreactor_jax.simulation import driver
from bioreactor_jax.storage import archive

KNOTS_PER_PIECE = 16


class _Saved(NamedTuple):
    """The contents of a checkpoint.

    `knots` holds the processed knots as rows of numbers, and `outputs` the leaves of their outputs. `states` maps a
    number of knots to the estimator's state after that many.
    """

    knots: np.ndarray
    outputs: list[np.ndarray]
    states: dict[int, list[np.ndarray]]


def resume_and_count(path: Path, job: Job) -> tuple[Estimate, int]:
    """Resume from the checkpoint and update it. Return the estimate, and how many knots had to be processed."""
    task, model, knots = job.task, job.model.packed(), job.knots
    identity, layout, rows = _identity(job), str(jax.tree.structure(knots)), _as_rows(job)
    state_form = jax.eval_shape(task.begin, model, take(knots, 0))
    output_form = jax.eval_shape(task.visit, model, state_form, take(knots, 0))[1]
    saved = _read(path, identity, layout) if path.exists() else _Saved(rows[:0], [], {})
    first = max(
        (seen for seen in saved.states if np.array_equal(saved.knots[:seen], rows[:seen], equal_nan=True)), default=0
    )
    states = {seen: leaves for seen, leaves in saved.states.items() if seen <= first}
    parts = [[leaf[:first] for leaf in saved.outputs]] if first else []
    carry = (
        jax.tree.unflatten(jax.tree.structure(state_form), states[first]) if first else driver.begin(task, model, knots)
    )
    for seen, later, outputs in driver.in_pieces(task, model, carry, knots, first, KNOTS_PER_PIECE, "Estimating"):
        carry = later
        parts.append(jax.tree.leaves(outputs))
        states = thinned(states | {seen: jax.device_get(jax.tree.leaves(carry))})
    joined = [np.concatenate(pieces) for pieces in zip(*parts, strict=True)]
    _write(path, identity | {"layout": layout}, _Saved(rows, joined, states))
    result = driver.finish(task, model, carry, jax.tree.unflatten(jax.tree.structure(output_form), joined), knots)
    return job.completed(result), len(rows) - first


def thinned(states: dict[int, PyTree]) -> dict[int, PyTree]:
    """Keep states whose spacing grows with their age, so that going back costs about as much as the delay."""
    *earlier, newest = sorted(states)
    kept = [0]
    for seen, following in zip(earlier, [*earlier[1:], newest], strict=False):
        if following - kept[-1] > newest - following:
            kept.append(seen)
    return {seen: states[seen] for seen in (*kept[1:], newest)}


def _as_rows(job: Job) -> np.ndarray:
    leaves = jax.tree.leaves(job.knots)
    return np.column_stack([np.asarray(leaf, float).reshape(len(job.knots.time), -1) for leaf in leaves])


def _identity(job: Job) -> dict[str, str]:
    return archive.fingerprints(
        {"model": job.model, "estimator": job.task.estimator, "seed": job.task.stream, "precision": real_type().name}
    )


def _read(path: Path, identity: dict[str, str], layout: str) -> _Saved:
    with archive.opened(path, identity) as (header, arrays):
        # New inputs or kinds of event are not an error, but the saved states cannot be reused with them.
        kept = header["states"] if header["layout"] == layout else []
        states = {seen: [arrays[f"state {seen} {leaf}"] for leaf in range(header["leaves"])] for seen in kept}
        return _Saved(arrays["knots"], [arrays[f"output {leaf}"] for leaf in range(header["outputs"])], states)


def _write(path: Path, identity: dict[str, str], saved: _Saved) -> None:
    sizes = {
        "states": list(saved.states),
        "leaves": len(next(iter(saved.states.values()))),
        "outputs": len(saved.outputs),
    }
    arrays = {"knots": saved.knots} | {f"output {leaf}": values for leaf, values in enumerate(saved.outputs)}
    arrays |= {
        f"state {seen} {leaf}": values for seen, leaves in saved.states.items() for leaf, values in enumerate(leaves)
    }
    archive.write(path, identity | sizes, arrays.items())
