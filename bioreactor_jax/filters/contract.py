"""What every filter and observer offers."""

from typing import Any, NamedTuple

import jax

from bioreactor_jax.errors import InputError
from bioreactor_jax.model.dynamics import State, Time
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.timeline import Knot
from bioreactor_jax.numerics.random import Key, Stream
from bioreactor_jax.numerics.summaries import Summary
from bioreactor_jax.numerics.trees import PyTree
from bioreactor_jax.results.health import Health


class StepInfo(NamedTuple):
    """What an estimator knows after the readings of one knot."""

    summary: Summary  # A row for each name in the estimator's `reported`.
    log_likelihood: jax.Array  # Of these readings, given the earlier ones.
    predicted: jax.Array  # The mean of each sensor's reading, before it was seen.
    predicted_sd: jax.Array
    used: jax.Array  # For each sensor, whether its reading was used as a number: not missing, skipped or censored.
    effective_size: Any  # Of the particles; infinite for an estimator that has none.
    lost: Any  # The share of the estimate's weight whose paths failed.
    health: Health  # One value for all paths.
    probabilities: Any = None  # Of the members of a bank, by name.
    trace: PyTree = None  # What a smoother needs of this step.


class Estimator:
    """The base class of estimators: a pytree with pure functions `init` and `step`, for a whole run or live use."""

    levels: tuple[float, ...]  # The quantiles that it reports.
    probabilistic = True  # Whether it gives a distribution of the state, and so a likelihood.
    is_small = False  # Whether it needs only the drift and the covariance, and those at a few points.
    iterates = False  # Whether it iterates, so that its work differs from run to run.

    def init(self, model: Model, key: Key | Stream | None = None) -> PyTree:
        """Return the estimator's state at time zero, from the model's initial distribution."""
        raise NotImplementedError

    def step(self, model: Model, state: PyTree, knot: Knot) -> tuple[PyTree, StepInfo]:
        """Move to the knot, take in its readings, report, and then apply its event."""
        raise NotImplementedError

    def begin(self, model: Model, first: Knot, key: Key | Stream | None) -> PyTree:
        """Call `init` with the inputs that hold at the start of the timeline."""
        return self.init(first.before(model), key)

    def prepared(self, model: Model, run: Experiment, knots: Knot) -> "Estimator":
        """Return this estimator set up for a run. If it cannot handle the run, raise InputError before compiling."""
        return self

    def along(self, model: Model, knots: Knot) -> Knot:
        """Return the knots of a whole run, with anything that this estimator needs to compute from them in advance."""
        return knots

    def reported(self, model: Model) -> tuple[str, ...]:
        """Return the names of the rows of its summaries."""
        return model.structure.quantities

    def estimated(self, model: Model) -> tuple[str, ...]:
        """Return the names that it estimates directly, without those that it computes from them."""
        return model.states

    def cautions(self, result: Any) -> list[str]:
        """Return any warnings about the result that are specific to this estimator."""
        return []

    def draw(self, model: Model, state: PyTree, stream: Stream, paths: int, time: Time = 0.0) -> State:
        """Draw states from the estimate, which is for the given `time`."""
        raise InputError("this estimator gives no distribution to draw from, so it cannot start a forecast.")

    def tracing(self) -> "Estimator":
        """Return a version of this estimator that records a `trace` at each step, for smoothing."""
        raise InputError("this estimator has no smoother. Use a Gaussian or a particle filter.")

    def smooth(self, model: Model, steps: StepInfo, knots: Knot, lag: int | None) -> tuple[Summary, jax.Array]:
        """Return the smoothed summary and the effective sample size at each knot."""
        raise NotImplementedError
