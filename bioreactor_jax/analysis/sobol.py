"""Global sensitivity: the share of a formula's variance that is due to each uncertain value."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from bioreactor_jax.errors import InputError, NumericalError, collected_warnings, located, one_or_many
from bioreactor_jax.model.bounds import declared_prior, value_bounds
from bioreactor_jax.model.checks import check_single
from bioreactor_jax.model.constraints import check_formula
from bioreactor_jax.model.experiment import Experiment, checked_times
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.parser import as_expression
from bioreactor_jax.model.reporting import with_reported
from bioreactor_jax.numerics.random import Key, Purpose, host_generator
from bioreactor_jax.numerics.trees import real_type
from bioreactor_jax.progress import progress_bar
from bioreactor_jax.results.answers import Answer
from bioreactor_jax.results.base import Named, Result, by_name
from bioreactor_jax.results.diagnosis import causes, step_warnings
from bioreactor_jax.results.health import Health
from bioreactor_jax.simulation.ensemble import simulate
from bioreactor_jax.simulation.solving.tolerances import GivenAbsolute
from bioreactor_jax.simulation.steppers.methods import checked_count

if TYPE_CHECKING:
    import pandas

BLOCKS = 8
LARGE_ERROR = 0.03


@dataclass(frozen=True, repr=False)
class Sensitivity(Result):
    """Sobol indices. `first` is the share of the variance that a value causes alone, and `total` with any others.

    Attributes
    ----------
    first, total : {name: (value, error)}, at the last time
    first_over_time, total_over_time : the same with arrays (times,). They are NaN where the formula does not vary
    mean, sd : arrays (times,), of the formula
    distributions : {name: text}, how each value was drawn
    runs : how many were simulated
    """

    model: Model
    formula: str
    times: np.ndarray
    first_over_time: Named
    total_over_time: Named
    mean: np.ndarray
    sd: np.ndarray
    distributions: Named
    runs: int
    cautions: tuple[str, ...]

    @property
    def first(self) -> Named:
        return _last(self.first_over_time)

    @property
    def total(self) -> Named:
        return _last(self.total_over_time)

    @property
    def failure(self) -> None:
        return None

    @property
    def warnings(self) -> list[str]:
        worst = max(own.error for own in (*self.first.values(), *self.total.values()))
        vague = f"Errors reach {worst:.2g}, as a few draws dominate the variance. Take more samples, or a logarithm."
        return [*self.cautions, *[vague] * (not worst <= LARGE_ERROR)]

    def columns(self) -> dict[str, np.ndarray]:
        """`time`, `mean` and `sd`, and for each name NAME_first and NAME_total with their errors."""
        table = {"time": self.times, "mean": self.mean, "sd": self.sd}
        for name in self.distributions:
            for kind, own in (("first", self.first_over_time[name]), ("total", self.total_over_time[name])):
                table |= {f"{name}_{kind}": own.value, f"{name}_{kind}_error": own.error}
        return table

    def to_dataframe(self) -> "pandas.DataFrame":
        """A row for each name, at the last time."""
        import pandas

        rows = {name: (*self.first[name], *self.total[name]) for name in self.distributions}
        return pandas.DataFrame.from_dict(
            rows, orient="index", columns=["first", "first_error", "total", "total_error"]
        )

    def __repr__(self) -> str:
        width = max(map(len, self.distributions))
        lines = [f"{self.formula} at t = {self.times[-1]:g} is {self.mean[-1]:.5g}, with an sd of {self.sd[-1]:.3g}"]
        lines.append(f"{'':{width}}  {'alone':>16}  {'in all':>16}")
        for name in sorted(self.distributions, key=lambda name: -self.total[name].value):
            cells = (f"{own[name].value:z7.4f} ± {own[name].error:.4f}" for own in (self.first, self.total))
            lines.append(f"{name:{width}}  {'  '.join(cells)}  {self.distributions[name]}")
        return "\n".join(lines)


def _last(named: Named) -> Named:
    return Named((name, Answer(float(own.value[-1]), float(own.error[-1]))) for name, own in named.items())


def sensitivity(
    model: Model,
    formula: str,
    times: Any,
    free: str | Iterable[str],
    *,
    bounds: Mapping[str, Sequence[float]] | None = None,
    experiment: Experiment | None = None,
    samples: int = 8192,
    key: Key | None = None,
    solver: str | None = None,
    rtol: float = 1e-6,
    atol: GivenAbsolute = None,
    progress: bool = False,
) -> Sensitivity:
    """Find which of the `free` names cause the variance of a formula: its Sobol indices along the ODE.

    Parameters
    ----------
    times
        One time, or several.
    free, bounds
        Each follows its prior in the model, cut at its bounds. With no prior it is uniform between those.
    experiment
        Its settings, inputs and events apply.
    samples, key
        How many scrambled Sobol points, rounded up to a power of two, and the key or seed that scrambles them.
        Each takes two runs, and one more for each name.
    solver, rtol, atol, progress
        As for `simulate`.
    """
    from scipy.stats import qmc

    run = (experiment or Experiment()).replace(times=np.unique(checked_times(times)), samples={})
    model, titles = run.applied_to(model), tuple(dict.fromkeys(map(model.resolve, one_or_many(free))))
    check_single(model, "a sensitivity analysis")
    if not titles:
        raise InputError("name what is uncertain, as in free=['mu_max', 'Ks'].")
    for title in (title for title in titles if title not in model.values or title in run.schedules):
        raise InputError(f"{title} is a formula or follows a schedule, so it cannot be drawn. Give it a number.")
    with located("the formula"):
        expression = as_expression(formula)
    check_formula(model, expression, "the formula")
    random = host_generator(Purpose.SOBOL, key)
    power = (checked_count("samples", samples, 8 * BLOCKS) - 1).bit_length()
    points = qmc.Sobol(2 * len(titles), seed=random).random_base2(power).T.reshape(2, len(titles), -1) + 2.0**-31
    given = {model.resolve(name): pair for name, pair in (bounds or {}).items()}
    for title in given.keys() - titles:
        raise InputError(f"{title} has bounds here, but is not among the free names.")
    values, laws = zip(*(_drawn(model, title, given, points[:, row]) for row, title in enumerate(titles)), strict=True)

    reporting, [name] = with_reported(model, [expression], alone=True)
    settings: dict[str, Any] = {"solver": solver, "rtol": rtol, "atol": atol, "quantiles": (), "keep_paths": True}
    # Saltelli's design: the two sample matrices, and then the first with each name in turn taken from the second.
    sides = np.vstack([np.zeros(len(titles), int), np.ones(len(titles), int), np.eye(len(titles), dtype=int)])
    outputs, healths, outside = [], [], list[str]()
    with progress_bar("Simulating", len(sides), progress) as done, collected_warnings():
        for row in sides:
            drawn = {title: own[side] for title, own, side in zip(titles, values, row, strict=True)}
            result = simulate(reporting.set(drawn), experiment=run.replace(set={}), **settings)
            outputs.append(np.array(result.paths[name], np.float64))  # type: ignore[index]
            healths.append(result.health[:4])
            outside = outside or result._network_warnings
            done(1)
    stacked, health = np.array(outputs), Health(*np.hstack([np.array(own) for own in healths]))
    label = formula if isinstance(formula, str) else "the formula"
    mean, sd, *indices = _summarised(
        stacked, label, max(30 * rtol, 100 * float(np.finfo(real_type()).eps)), _reason(health, model)
    )
    cautions = step_warnings(health, f"{np.count_nonzero(health.clipped)} run(s)") + outside
    lost = np.count_nonzero(~np.isfinite(stacked).all(0), 0) % 2**power  # A time with no valid sample has no indices.
    if lost.any():
        counted = f"At t = {run.times[lost.argmax()]:g}, {lost.max()} of {2**power} samples are left out"
        cautions.append(f"{counted}, which may bias the indices: {_reason(health, model)}.")
    first, total = (by_name(titles, map(Answer, *own)) for own in indices)
    found = Sensitivity(
        model, label, run.times, first, total, mean, sd, by_name(titles, laws), health.status.size, tuple(cautions)
    )
    found.announce()
    return found


def _drawn(model: Model, title: str, given: Mapping[str, Any], shares: np.ndarray) -> tuple[np.ndarray, str]:
    """Return the quantiles of a value's prior at `shares`, truncated to its bounds, and a description of that prior."""
    from scipy import stats

    low, high = map(float, value_bounds(model, title, model.values[title], given))
    prior = declared_prior(model, title, low, high)
    logarithmic = prior["law"].startswith("log-")
    with np.errstate(divide="ignore"):
        ends = np.log([max(low, 0), max(high, 0)]) if logarithmic else np.array([low, high])
    if width := prior.get("sd", prior.get("scale")):
        law = stats.norm if "sd" in prior else stats.laplace
        centre = np.log(prior["median"]) if logarithmic else prior["mean"]
        least, most = law.cdf((ends - centre) / width)
        if not most - least > 1e-6:
            raise InputError(f"the prior of {title} lies outside its bounds [{low:g}, {high:g}]. Change one of them.")
        scaled = centre + width * law.ppf(least + (most - least) * shares)
    else:
        scaled = ends[0] + (ends[1] - ends[0]) * shares
    words = [
        prior["law"],
        *(f"{key} {value:g}" for key, value in prior.items() if not isinstance(value, str)),
        f"from {low:g} to {high:g}",
    ]
    return np.exp(scaled) if logarithmic else scaled, ", ".join(words)


def _reason(health: Health, model: Model) -> str:
    return causes(health.status, model) or "the formula is not finite"


def _summarised(outputs: np.ndarray, label: str, noise: float, reason: str) -> tuple[np.ndarray, ...]:
    """Return the mean, the sd, and the first-order and total indices with their errors.

    `outputs` has the shape (runs of a sample, samples, times). The errors come from blocks of Sobol points. Each block
    covers the unit cube by itself, but less evenly than all of them do, so the errors are conservative.
    """
    usable = np.isfinite(outputs).all(0)
    if usable[:, -1].mean() < 0.5:
        raise NumericalError(f"most samples give no value of {label}: {reason}. Narrow the bounds.")
    with np.errstate(all="ignore"):
        mean = np.where(usable, outputs[:2], 0).sum((0, 1)) / (2 * usable.sum(0))
        centred = np.where(usable, outputs - mean, 0).reshape(len(outputs), BLOCKS, -1, len(mean))
        own, other, changes = centred[0], centred[1], centred[2:] - centred[0]
        variances = (own**2 + other**2).sum(1) / 2
        sd = np.sqrt(variances.sum(0) / usable.sum(0))
        varies = np.where(sd > noise * np.abs(mean), 1, np.nan)
        if np.isnan(varies[-1]):
            raise InputError(
                f"{label} does not vary with these values: it is {mean[-1]:.6g}, to the solver's accuracy."
            )
        # Saltelli et al. (2010), and Jansen (1999).
        sums = (other * changes).sum(2), (changes**2).sum(2) / 2
        shares = [
            (varies * own.sum(1) / variances.sum(0), varies * (own / variances).std(1, ddof=1) / BLOCKS**0.5)
            for own in sums
        ]
    return mean, sd, *map(np.array, shares)
