"""The outcome of a fit."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jax import Array

from bioreactor_jax.errors import InputError
from bioreactor_jax.identification.information import information_from
from bioreactor_jax.identification.levenberg_marquardt import Search
from bioreactor_jax.identification.misfit import Misfit
from bioreactor_jax.identification.pooling import unlike_runs
from bioreactor_jax.identification.problem import Problem
from bioreactor_jax.identification.unknowns import Unknowns
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.matter import volume_warnings
from bioreactor_jax.model.members import uncertain_networks
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.training_range import untrained_warnings
from bioreactor_jax.model.variation import ignored_spreads
from bioreactor_jax.numerics.trees import namespace, record, static
from bioreactor_jax.results.base import Named, Result, by_name
from bioreactor_jax.results.diagnosis import causes, step_warnings

if TYPE_CHECKING:
    import pandas
    import xarray

LEVEL = 0.95
MOST_BIAS = 0.5


class Parameter(NamedTuple):
    """A fitted value, its standard error, and its 95% interval. Both are infinite where the data say nothing."""

    value: float
    sd: float
    interval: tuple[float, float]


class Starts(NamedTuple):
    """Where each start ended. `cost` is -2 log-likelihood up to a constant. Both it and chi2 are NaN for a failure."""

    values: Named
    chi2: Array | np.ndarray
    cost: Array | np.ndarray
    failed: Array | np.ndarray
    status: Array | np.ndarray
    iterations: Array | np.ndarray

    @classmethod
    def of(cls, unknowns: Unknowns, search: Search) -> "Starts":
        """Summarise a search. Any coordinates after those of `unknowns` are network weights, and are left out."""
        xp, misfit = namespace(search, unknowns), search.misfit
        values = by_name(unknowns.labels, unknowns.values(search.point[:, : len(unknowns.labels)]).T)
        chi2, cost = (xp.where(search.failed, np.nan, part) for part in (misfit.chi2, misfit.cost))
        return cls(values, chi2, cost, search.failed, misfit.health.status, search.iterations)


def shares_along(directions: Array | np.ndarray, values: Named) -> list[Named]:
    """Return each direction as relative changes of the values, scaled so that the largest is one."""
    sizes = np.array(list(values.values()))
    shares = directions / np.where(sizes == 0, 1, sizes)
    shares = [row / row[np.abs(row).argmax()] for row in shares if np.isfinite(row).all() and row.any()]
    return [
        Named((name, float(weight)) for name, weight in zip(values, row, strict=True) if abs(weight) > 1e-3)
        for row in shares
    ]


@record
class Fit(Result):
    """The result of `fit`.

    Attributes
    ----------
    values, sd : {name: scalar}. A value fitted for each experiment is called `name[experiment]`.
    parameters : {name: Parameter}, the same with intervals
    covariance : array (names, names)
    chi2 : the weighted sum of squares
    log_likelihood : at the fitted values
    readings : how many were fitted
    model : the model with the fitted shared values
    experiments : the experiments, with their own fitted values
    residuals : for each experiment {sensor: array (samples,)}, reading minus prediction, over the sensor's sd
    starts : where each start ended
    problem, point, misfit : the optimiser's internal state, which `bioreactor_jax.identification` uses
    """

    values: Named
    sd: Named
    covariance: Array | np.ndarray
    bounds: Named
    chi2: Any
    log_likelihood: Any
    readings: Any
    converged: Any
    model: Model
    experiments: tuple[Experiment, ...]
    residuals: tuple[Named, ...]
    starts: Starts
    problem: Problem
    point: Any
    misfit: Misfit
    rescaled: bool = static()

    @property
    def _population(self) -> list[str]:
        """The labels of the fixed effects: all values but those that vary at random between runs."""
        return list(self.values)

    @property
    def degrees_of_freedom(self) -> int:
        return int(self.readings) - len(self._population)

    def _freedom_of(self, name: str) -> float:
        """Return the degrees of freedom for an interval. With priors they are infinite, as no reading need be spare."""
        return self.degrees_of_freedom if self.log_prior is None else np.inf

    @property
    def parameters(self) -> Named:
        from scipy.special import stdtrit

        table = Named()
        for name, value in self.values.items():
            quantile = stdtrit(freedom, (1 + LEVEL) / 2) if (freedom := self._freedom_of(name)) > 0 else np.inf
            sd, (low, high) = float(self.sd[name]), self.bounds[name]
            interval = (float(max(value - quantile * sd, low)), float(min(value + quantile * sd, high)))
            table[name] = Parameter(float(value), sd, interval)
        return table

    @property
    def log_prior(self) -> float | None:
        """The log prior density at the fitted values, or None if the fit used no priors."""
        return None if self.misfit.log_prior is None else float(self.misfit.log_prior)

    @property
    def noise_factor(self) -> float:
        """The factor by which the sensors' variances were rescaled."""
        return float(self.chi2) / self.degrees_of_freedom if self.rescaled else 1.0

    @property
    def aic(self) -> float:
        """Akaike's criterion. A rescaled noise counts as one more fitted value."""
        return 2 * (len(self.values) + self.rescaled - float(self.log_likelihood))

    @property
    def information(self) -> np.ndarray:
        """The Fisher information, (names, names), with that of any priors that were used."""
        root = self.misfit.root_information / self.problem.unknowns.slopes(self.point)
        with np.errstate(divide="ignore", invalid="ignore"):  # A perfect fit has no noise left.
            return root.T @ root / self.noise_factor

    @property
    def null_directions(self) -> list[Named]:
        """The directions in which the fit does not change, as relative changes of the values. The largest is one."""
        null = information_from(self.misfit.root_information).null_directions
        return shares_along(null * self.problem.unknowns.slopes(self.point), self.values)

    @property
    def sensitivities(self) -> tuple[Named, ...]:
        """For each experiment {sensor: array (samples, names)}: the derivative of each reading's prediction.

        For a log-normal sensor it is the derivative of the logarithm. A robust loss scales it down with the residual.
        """
        slopes = np.where(
            self.problem.mask[:, None], self.misfit.jacobian / self.problem.unknowns.slopes(self.point), np.nan
        )
        return tuple(by_name(self.model.sensors, slopes[place].swapaxes(0, 1)) for place in self.problem.places)

    @property
    def correlation(self) -> np.ndarray:
        sd = np.array(list(self.sd.values()))
        with np.errstate(invalid="ignore"):
            return np.where(np.isfinite(np.outer(sd, sd)), np.asarray(self.covariance) / np.outer(sd, sd), np.nan)

    def to_dataframe(self) -> "pandas.DataFrame":
        """A row for each fitted value."""
        import pandas

        rows = {name: (row.value, row.sd, *row.interval) for name, row in self.parameters.items()}
        return pandas.DataFrame.from_dict(rows, orient="index", columns=["value", "sd", "lower", "upper"])

    def to_xarray(self) -> "xarray.Dataset":
        """The table of `to_dataframe` over `name`, and the covariance (name, other). This needs the extra `xarray`."""
        table = super().to_xarray().assign(covariance=(("name", "other"), np.asarray(self.covariance)))
        return table.assign_coords(other=list(self.values))

    @property
    def failure(self) -> str | None:
        if not np.all(self.starts.failed):
            return None
        reason = causes(self.starts.status, self.model) or "a prediction or its derivative is not finite"
        return f"the model could not be solved at any start: {reason}. Try other starting values."

    @property
    def warnings(self) -> list[str]:
        messages = step_warnings(self.misfit.health, "the best fit") + volume_warnings(self.model, self.experiments)
        messages += untrained_warnings(self.model) + [
            f"This fit takes the network '{title}' as exact, so the standard errors may be far too small. "
            "To allow for its errors, free it too."
            for title in uncertain_networks(self.model)
            if title not in getattr(self, "networks", ())
        ]
        if not self.converged:
            remedy = "use more particles" if self.problem.random else "try more starts"
            messages.append(f"The optimiser stopped short of a minimum. Raise the iterations, or {remedy}.")
        if self.misfit.bias is not None and self.misfit.bias > MOST_BIAS:
            messages.append(
                f"The filter's likelihood is so noisy that the values may be biased by some {self.misfit.bias:.2g} "
                "standard error(s). The errors are widened to allow for that. Use more particles."
            )
        if failed := np.count_nonzero(self.starts.failed):
            messages.append(f"{failed} of {len(self.starts.chi2)} starts could not be solved, and were left out.")
        if blind := [name for name, sd in self.sd.items() if np.isinf(sd)]:
            changes = "; ".join(
                ", ".join(f"{name} {share:+.2g}%" for name, share in row.items()) for row in self.null_directions
            )
            messages.append(
                "The data do not determine "
                f"{', '.join(blind)}{f': these changes fit equally well: {changes}' * bool(changes)}. "
                "Fix such a value, or add a sensor or an experiment."
                + " What they do say may be lost in the filter's own noise: use more particles."
                * self.problem.random
            )
        if vague := [name for name in self._population if 0 < abs(self.values[name]) < self.sd[name] < np.inf]:
            messages.append(f"Poorly determined, with a standard error above the value itself: {', '.join(vague)}.")
        if held := [name for name, pair in self.bounds.items() if np.isclose(self.values[name], pair, 1e-9, 0).any()]:
            messages.append(f"At a bound, where standard errors and intervals do not hold: {', '.join(held)}.")
        models = (run.applied_to(self.model) for run in self.experiments)
        messages += ignored_spreads(models, "this fit ignores. Name it as `varying`, or set that spread to zero")
        return messages + self._misfit_warnings() + self._pooling_warnings()

    def _pooling_warnings(self) -> list[str]:
        robust = getattr(self.problem.reader, "loss", "squared") != "squared"
        return [] if robust else unlike_runs(self.problem, self.misfit)

    @property
    def _misfit_meaning(self) -> str:
        factor = np.sqrt(self.chi2 / self.degrees_of_freedom)
        if self.problem.by_likelihood:
            return f"The standard errors are then too small, by a factor of up to {factor:.3g}"
        return f"The standard errors are then too small; `rescale` widens them by {factor:.3g}"

    def _misfit_warnings(self) -> list[str]:
        from scipy.special import chdtrc

        messages, freedom, structure = [], self.degrees_of_freedom, self.model.structure
        gaussian = all(sensor.is_gaussian for sensor in structure.sensors)
        if (
            gaussian
            and getattr(self.problem.reader, "loss", "squared") == "squared"
            and not self.rescaled
            and freedom > 0
            and chdtrc(freedom, float(self.chi2)) < 1e-3
        ):
            messages.append(
                f"chi2 = {self.chi2:.4g} is far above its {freedom} degrees of freedom: the model misses something, "
                f"{'a prior disagrees with the data, ' * (self.log_prior is not None)}"
                f"or the sensors are noisier than declared. {self._misfit_meaning}."
            )
        for sensor in (
            candidate
            for candidate in structure.sensors
            if candidate.sd is None and candidate.relative_sd and candidate.limit is None
        ):
            sizes = np.abs(np.concatenate([run.samples.get(sensor.name, []) for run in self.experiments]))
            if not sensor.logarithmic and ((sizes > 0) & (sizes < 1e-6 * np.nanmax(sizes, initial=0))).any():
                messages.append(
                    f"'{sensor.name}' has only relative noise, so its readings near zero count as nearly exact and "
                    "dominate "
                    "the fit. Give the sensor an `sd` too."
                )
        return messages

    def __repr__(self) -> str:
        if np.ndim(self.chi2) or not isinstance(self.chi2, np.ndarray | np.floating):
            return f"Fit of {', '.join(self.values)}"
        width = max(map(len, self.values), default=0)
        lines = [f"{'':{width}}  {'value':>12}  {'sd':>10}  95% interval"] * bool(self.values)
        for name, (value, sd, (low, high)) in self.parameters.items():
            lines.append(
                f"{name:{width}}  {value:12.6g}  {sd:10.3g}  {low:.5g} to {high:.5g} {self.unit(name)}".rstrip()
            )
        priors = ", with the priors" * (self.log_prior is not None)
        return "\n".join([*lines, f"chi2 = {self.chi2:.6g} from {self.readings} readings{priors}"])

    def unit(self, name: str) -> str:
        """The unit of a fitted name, or an empty text."""
        return self.model.unit(name.partition("[")[0])


def check_pooled(fit: Fit, task: str) -> None:
    if getattr(fit, "spread", None):
        raise InputError(f"{task} does not take a fit with `varying`. Its standard errors allow for the spread.")
    if getattr(fit, "members", None) is not None:
        raise InputError(f"{task} does not take a fit that trained a network. Its members give the uncertainty.")
