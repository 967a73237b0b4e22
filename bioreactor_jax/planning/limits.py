"""The constraints of a plan: when they are imposed, and by what margin a run keeps them."""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bioreactor_jax.analysis.stoichiometry import at_start
from bioreactor_jax.errors import InputError
from bioreactor_jax.model.constraints import Constraint, check_formula, parsed_constraints
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.expression import Expression, name
from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics.trees import as_real, namespace, real_type, record, static
from bioreactor_jax.planning.extremes import CERTAIN, FORGIVEN, KEPT, event_names, noting_events
from bioreactor_jax.planning.plan import MOST_CHOICES, Plan, Point

FEWEST_CHECKS = 32
# A violation above this fraction of a limit's size moves a check to it.
NOTICED = 1e-5
_VAST = 1e30  # Stands in for a size that is not yet known.


class Course(NamedTuple):
    """The margin of each constraint along a run, (constraints, times). It is negative where one is broken."""

    times: np.ndarray
    margins: np.ndarray


@record
class Limits:
    """The constraints of a plan. They are imposed at every switch and event, and at `checks`.

    `checks` are fractions of the duration. A check that is far from binding is moved to where a limit is violated, so
    that their number stays the same and nothing is compiled again.
    """

    sizes: Point
    checks: Point
    constraints: tuple[Constraint, ...] = static()

    @classmethod
    def of(cls, model: Model, plan: Plan, throughout: Iterable[str] | None, final: Iterable[str] | None) -> "Limits":
        constraints = parsed_constraints(throughout or ()) + parsed_constraints(final or (), True)
        for constraint in constraints:
            check_formula(model, constraint.margin, "a constraint")
        sizes = [constraint.size(model, at_start(model)) for constraint in constraints]
        count = FEWEST_CHECKS + 2 * max(map(len, plan.profiles), default=8)
        checks = (np.arange(count) + 0.5) / count if any(not own.final for own in constraints) else np.zeros(0)
        return cls(as_real(sizes), checks, constraints)

    @property
    def margins(self) -> tuple[Expression, ...]:
        return tuple(constraint.margin for constraint in self.constraints)

    @property
    def throughout(self) -> np.ndarray:
        return np.flatnonzero([not constraint.final for constraint in self.constraints])

    def _meets_events(self, model: Model) -> bool:
        return bool(model.structure.triggers and len(self.throughout))

    def formulas(self, model: Model) -> tuple[Expression, ...]:
        """Return the formulas to evaluate at the `times`, on the model that `noting` returns."""
        return self.margins + tuple(map(name, event_names(model, len(self.throughout) * self._meets_events(model))))

    def noting(self, model: Model) -> Model:
        if not self._meets_events(model):
            return model
        sizes = jnp.where(self.sizes > 0, self.sizes, _VAST)[self.throughout]
        return noting_events(model, [self.margins[index] for index in self.throughout], sizes)

    def read(self, values: jax.Array) -> jax.Array:
        """Return the margins, from the values of the `formulas`. The last column but one holds any minima at events."""
        count = len(self.constraints)
        return values[:count].at[self.throughout, -2].set(values[count:, -1]) if len(values) > count else values

    def sized(self, margins: Iterable[np.ndarray]) -> "Limits":
        """Return the limits with each zero size replaced by a typical size of these margins, (constraints, times)."""
        if self.sizes.all():
            return self
        found = np.nan_to_num([np.abs(np.where(own < _VAST, own, 0)).max(1) for own in margins], posinf=0).T
        usual = [np.median(row[row > 0]) if row.any() else 1 for row in found]
        return dataclasses.replace(self, sizes=np.where(self.sizes > 0, self.sizes, usual))

    def times(self, model: Model, run: Experiment, end: Any) -> Point:
        """Return the times at which the limits are imposed: the checks first, and the end of the run last."""
        parts = [self.checks * end, np.zeros(1), *sudden_moments(run, end, self._inputs(model))] * bool(
            len(self.checks)
        )
        xp = namespace(parts, end)
        times = xp.concatenate([*parts, *[end[None]] * (1 + self._meets_events(model))])
        return xp.where(times > end, end, xp.where(times < 0, 0, times))

    def _inputs(self, model: Model) -> set[str]:
        return model.structure.reads(constraint.margin for constraint in self.constraints if not constraint.final)

    def imposed(self, margins: Point) -> Point:
        """Flatten margins, (constraints, times), to the vector that the search sees. Each is divided by its size."""
        xp = namespace(margins, self)
        sizes = xp.where(self.sizes > 0, self.sizes, 1)
        rows = [margins[k, -1 if own.final else 0 :] / sizes[k] for k, own in enumerate(self.constraints)]
        return xp.concatenate([xp.zeros(0), *rows])

    def by_constraint(self, imposed: np.ndarray, times: int) -> list[np.ndarray]:
        """Split a vector from `imposed` into one part for each constraint."""
        return np.split(imposed, np.cumsum([1 if own.final else times for own in self.constraints]))[:-1]

    def applying(self, margins: Point) -> np.ndarray:
        """Return the margins, (constraints, ..., times), with those of final constraints infinite before the end."""
        margins = np.array(margins)
        margins[[own.final for own in self.constraints], ..., :-1] = np.inf
        return margins

    def kept(self, margins: np.ndarray) -> dict[str, np.ndarray]:
        """Return which paths keep each limit, from margins (constraints, paths, times). Failed paths do not."""
        found: dict[str, np.ndarray] = {}
        for constraint, own, size in zip(self.constraints, margins, self.sizes, strict=True):
            found[constraint.label] = found.get(constraint.label, True) & (own >= -_tolerances(own, size)).all(1)
        return found

    def breaches(self, course: Course) -> np.ndarray:
        """Return the times of the margins' local minima that violate a limit, as fractions of the duration."""
        shares = self.applying(course.margins / self.sizes[:, None])
        return np.concatenate([course.times[dips(row) & (row < -NOTICED)] for row in shares] or [[]]) / course.times[-1]

    def moved_to(self, shares: np.ndarray, margins: Point) -> "Limits | None":
        """Return the limits with the slackest checks moved to these fractions of the duration, or None if none is new.

        `margins` are those at the present times, with shape (constraints, times).
        """
        wanted = [share for share in np.unique(shares) if 0 < share < 1 and share not in self.checks]
        if not wanted:
            return None
        room = self.applying(margins / self.sizes[:, None]).min(0)[: len(self.checks)]
        idle, checks = np.argsort(-room)[: min(len(wanted), len(room) // 2)], np.array(self.checks)
        checks[idle] = np.array(wanted)[np.linspace(0, len(wanted) - 1, len(idle)).round().astype(int)]
        return dataclasses.replace(self, checks=checks)

    def infeasible(self, what: str, margins: np.ndarray, times: np.ndarray, others: str = "") -> InputError:
        """Return the error for an infeasible problem, from the margins of the nearest plan, (constraints, times)."""
        shares, broken = self.applying(margins / self.sizes[:, None]), []
        for constraint, row, size in zip(self.constraints, shares, self.sizes, strict=True):
            if row.min() < -NOTICED:
                broken.append(f"'{constraint.text}' by {-row.min() * size:.3g} at t = {times[row.argmin()]:.4g}")
        return InputError(
            f"the {what} is infeasible, since its limits cannot be met: the nearest one found breaks "
            f"{' and '.join(broken) or others}. Widen the ranges, relax the constraint, or try more starts."
        )


def _tolerances(margins: np.ndarray, size: float) -> np.ndarray:
    """Return how far below zero the margins, (paths, times), may lie at each time for the solver's error alone."""
    spreads = np.ma.masked_invalid(margins).std(0).filled(0)
    return np.where(spreads > CERTAIN * size, np.minimum(FORGIVEN * spreads, KEPT * size), KEPT * size)


def sudden_moments(run: Experiment, end: Any, inputs: Iterable[str]) -> list[Point]:
    """Return the times of switches and events, just after each event, and just before each switch of `inputs`."""
    instant, events = max(1e-10, 8 * float(np.finfo(real_type()).eps)) * end, as_real([own.time for own in run.events])
    switches = {title: own.times for title, own in run.schedules.items() if len(own.times) <= MOST_CHOICES}
    return [
        *switches.values(),
        *(own - instant for title, own in switches.items() if title in inputs),
        events,
        events + instant,
    ]


def dips(values: np.ndarray) -> np.ndarray:
    """Return a mask of the local minima."""
    edged = np.r_[np.inf, values, np.inf]
    return (values < edged[:-2]) & (values <= edged[2:])
