"""Run an estimator over an experiment."""

import dataclasses
import os
from pathlib import Path

from bioreactor_jax.errors import InputError
from bioreactor_jax.filters.checkpoint import resume_and_count
from bioreactor_jax.filters.contract import Estimator
from bioreactor_jax.filters.job import Drifting, prepare
from bioreactor_jax.filters.result import Estimate
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.limits import check_estimation
from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics.random import Key
from bioreactor_jax.numerics.trees import is_compiling, is_traced
from bioreactor_jax.simulation.driver import drive
from bioreactor_jax.simulation.steppers.methods import checked_count


def estimate(
    model: Model,
    experiment: Experiment,
    estimator: Estimator,
    *,
    key: Key | None = None,
    drifting: Drifting = (),
    smooth: bool = False,
    lag: int | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike | None = None,
) -> Estimate:
    """Estimate every state, measured or not, at each sample time of an experiment.

    Parameters
    ----------
    model
        Its initial distribution is the prior, and its noise says how far the process may stray from the equations.
    experiment
        The readings, inputs and events.
    estimator
        One from `bioreactor_jax.filters` or `bioreactor_jax.observers`.
    key
        A JAX random key or a seed, for an estimator that draws.
    drifting : names, or {name: {"sd": 0.25, "drift": 0.02}}
        Parameters to estimate along with the states. Their uncertainty at the start, and their change over
        one unit of time, are standard deviations as shares of their value.
    smooth, lag
        Use later readings too: all of them, or for a particle filter those of the next `lag` rows. Smoothing
        particles keeps them all, which takes memory for particles x rows x quantities.
    progress
        Show a progress bar.
    checkpoint
        A file, with which only what has changed since the last call is worked through. The result is that of one
        pass: for a late or corrected reading, the work goes back to a saved state before it.
    """
    job = prepare(model, experiment, estimator, key, drifting)
    task = job.task
    if smooth or lag is not None:
        lag = None if lag is None else checked_count("lag", lag)
        check_estimation(estimator, job.model.structure, len(job.knots.time))
        task = dataclasses.replace(task, estimator=task.estimator.tracing(), smoothing=True, lag=lag)
    if checkpoint is None:
        result = job.completed(drive(task, job.model, job.knots, "Estimating" if progress else None))
    elif task.smoothing:
        raise InputError("smoothing revises all earlier estimates, so it cannot use a checkpoint.")
    elif is_traced(job) or is_compiling():
        raise InputError("a checkpoint cannot be written under jax.jit, jax.grad or jax.vmap. Leave it out.")
    else:
        result, worked = resume_and_count(Path(checkpoint), job)
        note = f"Worked through {worked} of {len(job.knots.time)} steps; the rest came from the checkpoint."
        result = dataclasses.replace(result, experiment=experiment.replace(notes=[*experiment.notes, note]))
    result.announce()
    return result
