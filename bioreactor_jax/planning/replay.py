"""Simulate a finished plan again, far more finely than the search did."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from bioreactor_jax.errors import collected_warnings
from bioreactor_jax.model.constraints import TOLERATED
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.expression import ZERO, Expression
from bioreactor_jax.model.model import Model, Table
from bioreactor_jax.model.reporting import with_reported
from bioreactor_jax.planning.extremes import KEPT, noting_lows
from bioreactor_jax.planning.limits import Course, Limits, dips, sudden_moments
from bioreactor_jax.planning.search import Accuracy, Trial, improved
from bioreactor_jax.results.base import Named
from bioreactor_jax.results.simulation import Simulation
from bioreactor_jax.simulation.ensemble import simulate

POINTS, FINE_POINTS = 200, 1000
DEEPEST_DIPS, POINTS_IN_A_DIP = 16, 41
MOST_ROUNDS = 12
# The relative fall in a margin after which it is recorded again: along one path, and in an ensemble.
_FINE_FALL, _ROUGH_FALL = 0.05, 0.3
# A Brownian path exceeds its sampled extreme by this many sd of one step (Broadie, Glasserman and Kou 1997).
_UNSEEN = 0.5826


class Replayed(NamedTuple):
    """A simulated plan. `gains` has a value for each path, and `margins` has shape (constraints, paths, times).

    If a path's smallest margin falls between two times, it is stored at the later one. `lows` holds when it occurred.
    """

    prediction: Simulation
    gains: np.ndarray
    margins: np.ndarray
    lows: np.ndarray  # (constraints that hold throughout, paths)

    @property
    def times(self) -> np.ndarray:
        return np.asarray(self.prediction.times)


class Replay(NamedTuple):
    model: Model
    limits: Limits
    gain: Expression = ZERO
    stepper: Any = None  # The search's ODE stepper, whose solver and absolute tolerances are reused.

    def grid(self, run: Experiment, end: float, points: int = POINTS) -> np.ndarray:
        """Return the output times. Their number does not depend on the run's values, so they compile only once."""
        times = np.concatenate([np.linspace(0, end, points + 1), run.times, *sudden_moments(run, end, run.schedules)])
        return np.sort(np.clip(times, 0, end))

    def __call__(
        self, run: Experiment, times: np.ndarray, values: Table = None, levels: Sequence[float] = (), **more: Any
    ) -> Replayed:
        """Simulate the run, without issuing its warnings. `values` holds arrays with a number for each path.

        The bands at `levels` are found in NumPy, so that one compiled program serves with and without them.
        """
        applied = run.applied_to(self.model).set(values)
        limits, lasting, fall = self.limits, self.limits.throughout, _ROUGH_FALL if "paths" in more else _FINE_FALL
        noting, notes = noting_lows(applied, [limits.margins[index] for index in lasting], limits.sizes[lasting], fall)
        reporting, names = with_reported(noting, (self.gain, *limits.margins))
        bare, settings = run.replace(set={}, times=times, samples={}), {"quantiles": (), **more}
        if self.stepper is not None and more.get("method", "ode") == "ode":
            given = {title: own for title, own in self.stepper.atol.items() if own > 0}
            settings |= {"solver": self.stepper.solver, "atol": given or None}
        with collected_warnings():
            result = jax.device_get(simulate(reporting, experiment=bare, keep_paths=True, **settings))
        read = np.array([result.paths[name] for name in names], float)
        if result.method == "sde":
            read[1 + lasting] -= _UNSEEN * _roughness(read[1 + lasting], times)
        lows = np.reshape([result.final[moment] for _, moment in notes], (len(notes), read.shape[1]))
        for index, (least, _), moments in zip(lasting, notes, lows, strict=True):
            at = 1 + index, np.arange(len(moments)), np.searchsorted(times, moments).clip(max=len(times) - 1)
            read[at] = np.minimum(
                read[at], np.where(result.final[least] < 1e3 * limits.sizes[index], result.final[least], np.inf)
            )

        def own(named: Named) -> Named:
            return Named((name, named[name]) for name in applied.structure.quantities)

        bands = _bands(own(result.paths), result.mean, levels)
        parts = {"mean": own(result.mean), "sd": own(result.sd), "quantiles": bands, "paths": None}
        parts["final"] = Named((title, result.final[title]) for title in applied.states)
        shown = dataclasses.replace(
            result, model=applied, experiment=bare.replace(set=run.formulas | run.numbers), **parts
        )
        return Replayed(shown, read[0, :, -1], limits.applying(read[1:]), lows)

    def course(self, run: Experiment, end: float) -> Course:
        """Return the margins along one path, on a grid that is refined where the path comes nearest to a limit."""
        if not len(self.limits.checks):
            return Course(times := self.grid(run, end), self(run, times).margins[:, 0])
        times = self.grid(run, end, FINE_POINTS)
        rough, offsets = self(run, times), end * np.geomspace(1e-9, 1e-3, 25)
        shares = rough.margins[:, 0] / self.limits.sizes[:, None]
        depths = np.min([np.where(dips(row), row, np.inf) for row in shares], 0)
        around = (
            times[np.argsort(depths)[:DEEPEST_DIPS], None] + np.linspace(-1, 1, POINTS_IN_A_DIP) * end / FINE_POINTS
        )
        times = np.sort(np.r_[times, np.clip(np.r_[around.ravel(), (rough.lows + np.r_[0, offsets]).ravel()], 0, end)])
        return Course(times, self(run, times).margins[:, 0])


def _bands(paths: Named, means: Named, levels: Sequence[float]) -> Named:
    """Return the quantiles among the paths that have not failed. Like the mean, they are NaN if any is undefined."""
    bands = Named((level, Named()) for level in levels)
    for name, values in paths.items() if levels else ():
        defined = np.where(np.isnan(means[name]), 0, values)
        for level, band in zip(levels, np.nanquantile(defined, levels, 0, method="inverted_cdf"), strict=True):
            bands[level][name] = np.where(np.isnan(means[name]), np.nan, band)
    return bands


def _roughness(margins: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Estimate the sd of the noise in one step. Second differences remove the drift, and a median the jumps."""
    from scipy.ndimage import median_filter

    distinct = np.flatnonzero(np.diff(times, prepend=-np.inf) > 1e-6 * times[-1])
    bends = np.nan_to_num(np.diff(margins[..., distinct], 2)).std(1) / np.sqrt(2)
    smoothed = median_filter(bends, (1, 9), mode="mirror")
    levels = [np.interp(times, times[distinct[1:-1]], row) * (times > 0) for row in smoothed]
    return np.reshape(levels, (len(margins), 1, len(times)))


def tightened(
    problem: Any, end: Trial, course_at: Callable[[np.ndarray], Course], scale: float, accuracy: Accuracy
) -> tuple[Any, Trial, Course]:
    """Move the checks and search again while a limit is violated between them.

    `problem` must have `limits`, and the extras of its trials must have `margins`.
    """
    course = course_at(end.point)
    for _ in range(MOST_ROUNDS):
        if end.violation > TOLERATED or not (
            limits := problem.limits.moved_to(problem.limits.breaches(course), end.extras().margins)
        ):
            break
        problem = dataclasses.replace(problem, limits=limits)
        end = improved(problem, [end.point], scale, accuracy)[0]
        course = course_at(end.point)
    return problem, end, course


def breaches(limits: Limits, course: Course) -> list[str]:
    return [
        f"The plan breaks '{constraint.text}' by {-row.min():.3g} at t = {course.times[row.argmin()]:.4g}. It may be "
        "that this limit cannot quite be met."
        for constraint, row, size in zip(limits.constraints, course.margins, limits.sizes, strict=True)
        if row.min() < -KEPT * size
    ]
