"""The outcome of `optimise`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bioreactor_jax.model.constraints import Constraint
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.model import Model
from bioreactor_jax.planning.result import QUANTILE
from bioreactor_jax.results.answers import Answer
from bioreactor_jax.results.base import Named, Result
from bioreactor_jax.results.simulation import Simulation

if TYPE_CHECKING:
    import pandas


class Limit(NamedTuple):
    """The state of one constraint under the plan.

    `margin` is the smallest margin at the model's values, in the limit's own unit, and `time` is when it occurs.
    `price` is the shadow price: how much the objective would improve for each unit by which the limit were relaxed.
    """

    margin: float
    time: float
    binds: bool
    price: float


class Score(NamedTuple):
    """One plan's score, on draws not used for tuning. With no uncertainty there is one draw, and errors are zero."""

    objective: Answer  # The mean, or the quantile that was asked for.
    band: tuple[float, float]  # The interval that holds 90% of the draws.
    kept: Named  # {limit: Answer}, the probability that it holds.
    all_kept: Answer
    experiment: Experiment


class Gain(NamedTuple):
    """By how much the plan does better than another: in the objective, on average, and in 90% of the draws."""

    objective: float  # The same as the mean, unless a quantile was asked for.
    mean: Answer
    band: tuple[float, float]

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% confidence interval of the mean."""
        return self.mean.value - QUANTILE * self.mean.error, self.mean.value + QUANTILE * self.mean.error


@dataclass(frozen=True, repr=False)
class Optimum(Result):
    """The result of `optimise`.

    Attributes
    ----------
    model : with the values, fitted or given, about which the draws lie
    experiment : the run to do, with an empty reading for each sensor and sample time
    choices : {label: number}, what was left open
    goal : in words, such as "maximise the mean of P * V"
    objective : its value when the plan is simulated again; under uncertainty, on fresh draws
    limits : {constraint: Limit}
    breach : the worst violation at the model's values, as a fraction of its limit; zero if there is none
    range_prices : {"F upper": number}, for each range that binds, the improvement for each unit of widening
    scores : {plan: Score}, for the "optimal" one and, where there are such, the "nominal" and the "present" one
    gains : {plan: Gain}, over those others
    probability : with which each limit was to be kept; None if nothing is uncertain
    starts : array (starts,), the objective at which each start roughly ended; NaN where it broke a limit or failed
    prediction : the simulated run, with bands under uncertainty
    fitted_ranges : {name: (low, high)}, of the states and inputs along the runs of the fit, if there is one
    """

    model: Model
    experiment: Experiment
    choices: Named
    goal: str
    objective: float
    limits: Named
    breach: float
    range_prices: Named
    scores: Named
    gains: Named
    probability: float | None
    starts: np.ndarray
    prediction: Simulation
    fitted_ranges: Named
    constraints: tuple[Constraint, ...]
    notes: tuple[str, ...]
    cautions: tuple[str, ...]

    @property
    def warnings(self) -> list[str]:
        return [*self.cautions, *self.prediction.warnings]

    @property
    def failure(self) -> None:
        return None

    def to_dataframe(self) -> "pandas.DataFrame":
        """Return a table with a row for each choice."""
        import pandas

        return pandas.DataFrame({"value": self.choices})

    def __repr__(self) -> str:
        uncertain, width = self.probability is not None, max(map(len, [*self.choices, *self.limits, "present"]))
        lines = [f"{self.goal}: {self.objective:.7g}"]
        lines += [f"{label:{width}}  {value:12.6g}" for label, value in self.choices.items()]
        for label, limit in self.limits.items():
            state = f"binds; easing it gains {limit.price:.3g} per unit" if limit.binds else "does not bind"
            lines.append(f"{label:{width}}  {state} (least margin {limit.margin:.3g}, at t = {limit.time:.4g})")
        for name, score in self.scores.items() if uncertain or self.gains else ():
            parts = [f"{score.objective.value:.6g}"]
            if uncertain:
                parts.append("90% of draws from {:.4g} to {:.4g}".format(*score.band))
                parts += [f"keeps {label} in {kept.value:.1%}" for label, kept in score.kept.items()]
            else:
                parts += [f"breaks {label}" for label, kept in score.kept.items() if not kept.value]
            lines.append(f"{name} plan: {'; '.join(parts)}")
        for name, gain in self.gains.items():
            spread = " on average; in 90% of draws from {:.4g} to {:.4g}".format(*gain.band) * uncertain
            aim = f"{gain.objective:.4g} in that quantile; " * ("quantile" in self.goal.partition(" of ")[0])
            lines.append(
                f"gain over the {name} plan: {aim}{gain.mean if uncertain else f'{gain.mean.value:.6g}'}{spread}"
            )
        return "\n".join(lines)
