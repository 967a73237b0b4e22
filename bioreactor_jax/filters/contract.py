"""What every filter and observer offers."""

from typing import Any, NamedTuple, Protocol

import jax

from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics.summaries import Summary
from bioreactor_jax.simulation.stepper import Health
from bioreactor_jax.simulation.timeline import Knot


class StepInfo(NamedTuple):
    """What an estimator knows after the readings of one knot."""

    summary: Summary  # Of the model's states and named expressions.
    log_likelihood: jax.Array  # Of these readings, given the earlier ones.
    predicted: jax.Array  # The mean of each sensor's reading, before it was seen.
    predicted_sd: jax.Array
    effective_size: jax.Array  # Of the particles; infinite for an estimator that has none.
    lost: jax.Array  # The share of the estimate's weight whose paths failed.
    health: Health  # One value for all paths.


class Estimator(Protocol):
    """A pytree with a pair of pure functions. The same pair runs over a file, or live, a knot at a time."""

    @property
    def levels(self) -> tuple[float, ...]:
        """The quantiles that it reports."""

    def check(self, model: Model, knots: Knot) -> None:
        """Raise InputError, before anything is compiled, if this estimator cannot work on the run."""

    def init(self, model: Model, key: Any) -> Any:
        """The estimator's state at time zero, from the model's initial law."""

    def step(self, model: Model, state: Any, knot: Knot) -> tuple[Any, StepInfo]:
        """Move to the knot, take in its readings, report, and then apply its event."""
