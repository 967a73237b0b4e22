"""How well a model predicts runs, above all those that it was not fitted to."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bioreactor_jax.errors import InputError, NumericalError, collected_warnings, located, warn_of
from bioreactor_jax.identification.fitting import checked_runs, fit
from bioreactor_jax.identification.mixed_effects import FEWEST_RUNS
from bioreactor_jax.identification.prediction import CERTAIN, Curves, curves_of, filter_predictions, predict, with_grids
from bioreactor_jax.identification.readers import FilterReader
from bioreactor_jax.identification.result import Fit
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.sensors import exact_readings
from bioreactor_jax.model.variation import ON_THE_ODE, ignored_spreads
from bioreactor_jax.progress import progress_bar
from bioreactor_jax.results.base import Named, Result

if TYPE_CHECKING:
    import pandas

LEAST_R2 = 0.5
MOST_SCORE = 2.0  # The RMS of the errors, in units of their own sd.


class Errors(NamedTuple):
    """One sensor's prediction errors, over the readings within its limits. `score` is their RMS in the band's sds."""

    readings: int
    rmse: float
    r2: float
    score: float

    @property
    def poor(self) -> bool:
        """Whether the prediction is poor. A flat signal has a low R2, so R2 counts only if the errors exceed noise."""
        return self.score > MOST_SCORE or (self.r2 < LEAST_R2 and not self.score < 1.3)


def errors_of(
    model: Model,
    runs: Sequence[Experiment],
    predicted: Sequence[Mapping[str, Any]],
    sds: Sequence[Mapping[str, Any]] | None = None,
) -> Named:
    """Return {sensor: Errors}, pooled over the runs. Each array starts with a value for each sample of its run."""
    found, applied = Named(), [run.applied_to(model) for run in runs]
    for sensor in model.sensors:
        parts = [
            (exact_readings(own, run, sensor), predicted[number][sensor][: len(run.times)], number)
            for number, (own, run) in enumerate(zip(applied, runs, strict=True))
            if sensor in run.samples
        ]
        rows = [(y, mean, 0 * y if sds is None else sds[number][sensor][: len(y)]) for y, mean, number in parts]
        readings, means, spreads = np.hstack([np.zeros((3, 0)), *map(np.array, rows)])
        if (used := ~np.isnan(readings) & ~(np.isnan(means) & np.isnan(spreads))).any():  # A filter may skip some.
            errors, variance, spreads = (readings - means)[used], readings[used].var(), spreads[used]
            square = np.mean(errors**2)
            score = np.sqrt(np.mean((errors[spreads > 0] / spreads[spreads > 0]) ** 2)) if spreads.any() else np.nan
            r2 = 1 - square / variance if np.ptp(readings[used]) else np.nan
            found[sensor] = Errors(len(errors), float(np.sqrt(square)), float(r2), float(score))
    return found


def fit_errors(fitted: Fit, curves: Sequence[Curves]) -> Named:
    """Return {sensor: Errors} for the `fitted_curves`, or for the one-step predictions if the fit used a filter."""
    if isinstance(fitted.problem.reader, FilterReader):
        return errors_of(fitted.model, fitted.experiments, *zip(*filter_predictions(fitted), strict=True))
    return errors_of(fitted.model, fitted.experiments, [curve.sensors.mean for curve in curves])


@dataclasses.dataclass(frozen=True, repr=False)
class Assessment(Result):
    """A comparison of runs with their predictions.

    Attributes
    ----------
    rmse, r2 : {sensor: number}, pooled over the runs. Readings beyond a limit are left out
    experiments : the runs
    curves : for each, the prediction at its samples and then on an even grid. The sensors' bands include their noise
    fits : from `validate`, for each run the fit of the others
    """

    model: Model
    experiments: tuple[Experiment, ...]
    curves: tuple[Curves, ...]
    fits: tuple[Fit, ...] = ()
    cautions: tuple[str, ...] = ()
    rescaled: bool = False  # The bands then widen to hold any misfit, and cannot show one.

    def errors(self, runs: Iterable[int] | None = None) -> Named:
        """{sensor: (readings, rmse, r2, score)} for the runs with these numbers, or for all."""
        numbers = range(len(self.experiments)) if runs is None else list(runs)
        means, sds = ([getattr(self.curves[number].sensors, key) for number in numbers] for key in ("mean", "sd"))
        return errors_of(self.model, [self.experiments[number] for number in numbers], means, sds)

    @property
    def rmse(self) -> Named:
        return Named((sensor, own.rmse) for sensor, own in self.errors().items())

    @property
    def r2(self) -> Named:
        return Named((sensor, own.r2) for sensor, own in self.errors().items())

    def to_dataframe(self) -> "pandas.DataFrame":
        """A row for each run and sensor."""
        import pandas

        rows = [
            (run.name, sensor, *own[:3])
            for number, run in enumerate(self.experiments)
            for sensor, own in self.errors([number]).items()
        ]
        return pandas.DataFrame(rows, columns=["run", "sensor", "readings", "rmse", "r2"])

    @property
    def failure(self) -> None:
        return None

    @property
    def warnings(self) -> list[str]:
        messages, each = [], [self.errors([number]) for number in range(len(self.experiments))]
        own_starts = any(title.endswith(".initial") for run in self.experiments for title in run.numbers)
        exact = (
            " The band takes each run's own initial values as exact; an error in those may be the cause." * own_starts
        )
        for sensor, pooled in self.errors().items():
            scores = [(own[sensor], run.name) for own, run in zip(each, self.experiments, strict=True) if sensor in own]
            far = [name for own, name in sorted(scores, key=lambda pair: -pair[0].rmse) if own.score > 1.5 * MOST_SCORE]
            if pooled.poor or (self.rescaled and pooled.r2 < LEAST_R2):
                figures = [f"RMSE {pooled.rmse:.3g}", *[f"R2 {pooled.r2:.3g}"] * (pooled.r2 == pooled.r2)]
                figures += [f"errors {pooled.score:.2g} times what the band allows"] * (pooled.score > 1.3)
                worst = f" The worst is {max(scores, key=lambda pair: pair[0].rmse)[1]}." * (len(scores) > 1)
                messages.append(f"The prediction of '{sensor}' is poor: {', '.join(figures)}.{worst}{exact}")
            elif far:
                messages.append(
                    f"The prediction of '{sensor}' is poor for {', '.join(far[:8])}{', ...' * (len(far) > 8)}."
                )
        return [*messages, *self.cautions]

    def __repr__(self) -> str:
        errors = self.errors()
        width = max(map(len, [*errors, ""]))
        lines = [f"{'':{width}}  {'readings':>8}  {'RMSE':>10}  {'R2':>7}"]
        for sensor, own in errors.items():
            line = f"{sensor:{width}}  {own.readings:8}  {own.rmse:10.4g}  {own.r2:7.3f}"
            lines.append(f"{line}  {self.model.sensor_unit(sensor)}".rstrip())
        return "\n".join(lines)


def assess(
    model: Model | Fit, experiments: Experiment | Sequence[Experiment] | None = None, **settings: Any
) -> Assessment:
    """The ODE's prediction for each run, with RMSE and R2 for each sensor, and a warning if it is poor.

    A model is taken as it stands, with the `settings` of `simulate`, such as `rtol`. For a fit, the bands also hold
    the uncertainty of its values, and the experiments are by default its own.
    """
    fitted = model if isinstance(model, Fit) else None
    if fitted is not None and settings:
        raise InputError(f"a fit predicts with its own solver. Leave out {', '.join(settings)}.")
    model = model.model if isinstance(model, Fit) else model
    runs = checked_runs(model, (fitted.experiments if fitted else ()) if experiments is None else experiments)[0]
    with collected_warnings() as cautions:
        warn_of(ignored_spreads(() if fitted else (run.applied_to(model) for run in runs), ON_THE_ODE))
        curves = [
            predict(fitted, None, run, noise=True) if fitted else curves_of(model, run, None, CERTAIN, 1.0, settings)
            for run in with_grids(runs)
        ]
    result = Assessment(model, tuple(runs), tuple(curves), (), tuple(cautions), bool(fitted and fitted.rescaled))
    result.announce()
    return result


def validate(
    model: Model,
    experiments: Sequence[Experiment],
    free: str | Iterable[str] = (),
    *,
    progress: bool = False,
    **options: Any,
) -> Assessment:
    """Predict each run by a fit of all the others. `free` and the `options` are those of `fit`.

    Every fit starts from the model's values. Of a value that is fitted for each run, a held-out run takes what it sets
    itself, or else the mean of the others. The bands include the spread between runs only for `varying` values.
    """
    runs = checked_runs(model, experiments)[0]
    if len(runs) < 2:
        raise InputError("validation holds out one run at a time, so it needs two or more. For one, use `split`.")
    if options.get("varying") and len(runs) <= FEWEST_RUNS:
        raise InputError(f"validation with `varying` needs at least {FEWEST_RUNS + 1} runs, as one is held out.")
    free = [free] if isinstance(free, str) else list(free)
    fits, curves, cautions = [], [], []
    with progress_bar("Validating", len(runs), progress) as done:
        for number, run in enumerate(with_grids(runs)):
            try:
                with located(f"without {run.name}"), collected_warnings():
                    fits.append(others := fit(model, [*runs[:number], *runs[number + 1 :]], free, **options))
                with collected_warnings() as of_curves:
                    curves.append(predict(others, None, _with_typical_values(others, run), noise=True))
            except NumericalError as error:
                raise NumericalError(f"with {run.name} held out, {error}") from None
            cautions += of_curves
            cautions += [f"The fit without {run.name} stopped short of a minimum."] * (not others.converged)
            if blind := [name for name, sd in others.sd.items() if np.isinf(sd)]:
                cautions.append(
                    f"Without {run.name} the data do not determine {', '.join(blind)}, so its bands hold noise alone."
                )
            done(1)
    result = Assessment(model, tuple(runs), tuple(curves), tuple(fits), tuple(cautions), fits[0].rescaled)
    result.announce()
    return result


def _with_typical_values(others: Fit, run: Experiment) -> Experiment:
    settings = {others.model.resolve(name): value for name, value in (run.formulas | run.numbers).items()}
    apart = [title for title in others.problem.unknowns.titles if title not in (*others.values, *settings)]
    means = {title: np.mean([own.numbers[title] for own in others.experiments]) for title in apart}
    return run.replace(set=settings | means)
