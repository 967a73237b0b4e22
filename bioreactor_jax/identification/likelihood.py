"""The log-likelihood of experiments as one differentiable number, for a sampler or a loss of one's own."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bioreactor_jax.errors import warn_of
from bioreactor_jax.filters.contract import Estimator
from bioreactor_jax.filters.job import prepare
from bioreactor_jax.identification.fitting import checked_runs, listed_runs
from bioreactor_jax.identification.problem import stacked_runs
from bioreactor_jax.identification.readers import AlongFilter, AlongOde, check_scoring, scoring_solver
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.sensors import check_noise_levels
from bioreactor_jax.model.timeline import Knot
from bioreactor_jax.model.variation import ON_THE_ODE, ignored_spreads
from bioreactor_jax.numerics.blocks import over_items
from bioreactor_jax.numerics.compiler import outermost_jit
from bioreactor_jax.numerics.random import Key, Purpose, Stream
from bioreactor_jax.numerics.trees import PyTree, is_traced, record, take
from bioreactor_jax.results.diagnosis import causes, step_warnings
from bioreactor_jax.results.health import Health
from bioreactor_jax.simulation.driver import drive
from bioreactor_jax.simulation.solving.tolerances import GivenAbsolute


@record
class _Scoring:
    """Wraps a task to return only its log-likelihood and health, so that nothing else is differentiated."""

    task: AlongOde | AlongFilter

    scores = True

    def begin(self, model: Model, first: Knot) -> PyTree:
        return self.task.begin(model, first)

    def visit(self, model: Model, carry: PyTree, knot: Knot) -> tuple[PyTree, tuple]:
        return self.task.visit(model, carry, knot)

    def finish(self, model: Model, carry: PyTree, outputs: tuple, knots: Knot) -> tuple[Array, Health]:
        readings, health = self.task.finish(model, carry, outputs, knots)
        return readings.log_likelihood.sum(), jax.lax.stop_gradient(health.overall())


def log_likelihood(
    model: Model,
    experiments: Experiment | Sequence[Experiment],
    estimator: Estimator | None = None,
    *,
    key: Key | None = None,
    rtol: float | None = None,
    atol: GivenAbsolute = None,
) -> Array:
    """The log-likelihood of all readings, which `jax.jit`, `jax.vmap`, `jax.grad` and `jax.hessian` pass through.

    It is NaN if the model cannot be solved, which samplers take as a refused move.

    Parameters
    ----------
    estimator
        A filter, whose likelihood allows for process noise and an uncertain start. By default the ODE is scored.
    key
        A JAX random key or a seed, for a particle filter.
    rtol, atol
        The ODE's tolerances, as in `simulate`. By default `rtol` is 1e-9 in float64.
    """
    if estimator is None:
        runs, models, timelines, _ = checked_runs(model, experiments)
        for applied, run in zip(models, runs, strict=True):
            check_noise_levels(applied, run.measured)
        warn_of(ignored_spreads(models, ON_THE_ODE))
        task = _Scoring(AlongOde(scoring_solver(model, rtol, atol), "squared", 1))
        walks, knots = [(task, applied.packed()) for applied in models], [timeline.knots for timeline in timelines]
    else:
        jobs = [prepare(model, run, estimator, _key_of(key, n), ()) for n, run in enumerate(listed_runs(experiments))]
        check_scoring(estimator, rtol, atol)
        walks = [(_Scoring(AlongFilter(job.task.estimator, job.task.stream)), job.model.packed()) for job in jobs]
        knots = [job.knots for job in jobs]
    total = jnp.zeros(())
    for members, walk, along in stacked_runs(walks, knots):
        if len(members) == 1:
            values, health = _walk(take(walk, 0), take(along, 0))
        else:
            stiff = model.structure.declaration["solver"] == "stiff"
            values, health = (_walk_in_turns if stiff else jax.vmap(_walk))(walk, along)
        total += values.sum()
        if not is_traced(health):
            warn_of(step_warnings(health, "the scored run(s)"))
            warn_of([f"The log-likelihood is NaN: {causes(health.status, model)}."] if np.any(health.status) else [])
    return total


def _walk(walk: tuple[_Scoring, Model], knots: Knot) -> tuple[Array, Health]:
    return drive(*walk, knots)


@outermost_jit
def _walk_in_turns(walks: tuple[_Scoring, Model], knots: Knot) -> tuple[Array, Health]:
    """Score the runs one by one. Implicit steps are too costly to take in lockstep with runs that need more of them."""
    return over_items(lambda _, run, __: _walk(*run), None, (walks, knots))


def _key_of(key: Key | None, run: int) -> Key | Stream | None:
    """Return the key for one run. The first run gets the random numbers that `estimate` would with the same key."""
    return key if key is None or run == 0 else Stream.from_key(key).fork(Purpose.MEMBER, run)
