"""Score a model on data, hold data out, and compare rival fits."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bioreactor_jax.errors import InputError, NumericalError, unknown, warn_of
from bioreactor_jax.identification.fitting import checked_runs
from bioreactor_jax.identification.prediction import with_fitted_values
from bioreactor_jax.identification.problem import build_problem
from bioreactor_jax.identification.readers import OdeReader, scoring_solver
from bioreactor_jax.identification.result import Fit
from bioreactor_jax.identification.small_fits import scores_as_it_stands
from bioreactor_jax.identification.unknowns import Unknowns
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.matter import volume_warnings
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.training_range import untrained_warnings
from bioreactor_jax.model.variation import ON_THE_ODE, ignored_spreads
from bioreactor_jax.results.base import Named, by_name
from bioreactor_jax.results.diagnosis import causes, step_warnings
from bioreactor_jax.simulation.solving.tolerances import GivenAbsolute

if TYPE_CHECKING:
    import pandas


class Score(NamedTuple):
    """The result of `evaluate`. `residuals` holds, for each experiment, {sensor: (reading - prediction) / sd}."""

    chi2: float
    log_likelihood: float
    readings: int
    residuals: tuple[Named, ...]


def evaluate(
    model: Model,
    experiments: Experiment | Sequence[Experiment],
    *,
    rtol: float | None = None,
    atol: GivenAbsolute = None,
    max_steps: int = 200_000,
) -> Score:
    """Score the model's ODE against the readings, without fitting. The tolerances are those of `simulate`."""
    runs, models, timelines, _ = checked_runs(model, experiments)
    reader = OdeReader(scoring_solver(model, rtol, atol, max_steps))
    problem = build_problem(Unknowns.none(len(runs)), models, timelines, reader, False)
    [residuals], [log_likelihood], health = scores_as_it_stands(problem)
    if not np.isfinite(residuals).all():
        raise NumericalError(
            f"the model could not be solved: {causes(health.status, model) or 'a prediction is not finite'}."
        )
    warn_of(
        step_warnings(health, "the scored run(s)") + volume_warnings(model, runs) + ignored_spreads(models, ON_THE_ODE)
    )
    warn_of(untrained_warnings(model))
    each = tuple(by_name(model.sensors, np.where(problem.mask, residuals, np.nan)[place].T) for place in problem.places)
    return Score(float(residuals @ residuals), float(log_likelihood), int(problem.mask.sum()), each)


def split(experiment: Experiment, share: float = 0.5, *, by: str = "time") -> tuple[Experiment, Experiment]:
    """Split a run into a part to fit, which gets this `share` of the sample times, and a part to validate on.

    With `by="time"` the earlier samples are fitted, which tests forecasts. With "turns" the two parts are interleaved.
    """
    if by not in ("time", "turns"):
        raise unknown("way to split", by, ("time", "turns"))
    distinct, rank = np.unique(experiment.times, return_inverse=True)
    first = rank < round(share * len(distinct)) if by == "time" else np.ceil((rank + 1) * share) > np.ceil(rank * share)
    if first.all() or not first.any():
        raise InputError(f"a share of {share} of {len(distinct)} sample time(s) leaves one part empty.")
    return experiment.rows(first), experiment.rows(~first)


def compare(fits: Mapping[str, Fit], validation: Experiment | Sequence[Experiment] | None = None) -> "pandas.DataFrame":
    """Rank rival fits of the same data in a table, best first by Akaike's criterion.

    With `validation`, `held_out_rms` is the RMS of the residuals there, in units of the sensors' sd. A validation
    experiment with the name of a fitted one uses that one's fitted values, except those that it has changed.
    """
    import pandas

    data = [
        [np.hstack([run.times, *(run.samples[name] for name in sorted(run.measured))]) for run in fit.experiments]
        for fit in fits.values()
    ]
    if not fits or not all(
        np.array_equal(np.hstack(readings), np.hstack(data[0]), equal_nan=True) for readings in data
    ):
        raise InputError("compare needs fits of the very same readings.")
    table = pandas.DataFrame(
        [
            (getattr(fit, "effective_size", len(fit.values)), float(fit.chi2), float(fit.log_likelihood), fit.aic)
            for fit in fits.values()
        ],
        index=list(fits),
        columns=["values", "chi2", "log_likelihood", "aic"],
    )
    table["weight"] = (support := np.exp((table["aic"].min() - table["aic"]) / 2)) / support.sum()
    for label, fit in fits.items() if validation is not None else ():
        runs = [validation] if isinstance(validation, Experiment) else validation or []
        score = evaluate(fit.model, [with_fitted_values(fit, run) for run in runs])
        table.loc[label, "held_out_rms"] = (score.chi2 / score.readings) ** 0.5
    return table.sort_values("aic")
