"""What is known before the new experiment."""

from collections.abc import Container, Sequence
from typing import NamedTuple

import numpy as np

from bioreactor_jax.errors import InputError, warn_of
from bioreactor_jax.identification.draws import Gaussian
from bioreactor_jax.identification.information import information_about, inverse
from bioreactor_jax.identification.result import Fit
from bioreactor_jax.identification.ridges import Ridge, ridge_of
from bioreactor_jax.identification.summary import FitSummary, set_by_runs
from bioreactor_jax.model.bounds import value_bounds
from bioreactor_jax.model.experiment import Experiment, set_by
from bioreactor_jax.model.model import Model
from bioreactor_jax.planning import criteria
from bioreactor_jax.planning.sensitivity import cost_of_errors, information, values_and_scales

CURVED = (
    "The values that fit the earlier data lie along a curve, which the draws may not follow. The design may "
    "therefore be too cautious, or too bold. Free fewer values."
)


class Evidence(NamedTuple):
    """What a fit tells a design. Unlike a covariance, the information holds what is known of undetermined values."""

    summary: FitSummary
    information: np.ndarray
    noise_factor: float
    set_by_runs: tuple[str, ...]

    @classmethod
    def of(cls, fit: Fit) -> "Evidence":
        return cls(FitSummary.of(fit, []), np.asarray(fit.information), fit.noise_factor, set_by_runs(fit))

    @property
    def apart(self) -> set[str]:
        """The names for which each run has a value of its own, and so the new run too."""
        labels = self.summary.values
        return {*self.set_by_runs, *({label.partition("[")[0] for label in labels} - labels.keys())}

    def about(self, titles: Sequence[str]) -> np.ndarray:
        labels = [f"{label}[]" if label in self.set_by_runs else label for label in self.summary.values]
        return information_about(titles, labels, self.information)

    def cautions_for(self, model: Model, titles: Sequence[str], planned: Container[str]) -> list[str]:
        """Warn where the design's free names are not the fit's. The `planned` names are those that the plan sets."""
        fitted = dict.fromkeys(label.partition("[")[0] for label in self.summary.values)
        noise = {title for title in fitted if title.startswith("sensors.") and title.endswith("sd")}
        left = [own for own in fitted if own in model.values and own not in (*titles, *noise) and own not in planned]
        added = [title for title in titles if title not in fitted and title not in self.apart]
        return [
            f"The fit estimated {', '.join(left)}, which this design takes as exact in the new run. Its standard "
            "errors may therefore be too small. Free all that your next fit will free."
        ] * bool(left) + [
            f"The fit took {', '.join(added)} as exact, so its information is not what a fit of these names would "
            "have. For the standard errors of a joint fit, give its runs as `earlier` in place of the fit."
        ] * bool(added)


class Earlier(NamedTuple):
    """A fit and other runs, as knowledge of the `titles`."""

    model: Model
    titles: tuple[str, ...]
    fit: Evidence | None
    runs: Sequence[Experiment]

    @property
    def noise_factor(self) -> float:
        return self.fit.noise_factor if self.fit else 1.0

    @property
    def shared(self) -> tuple[str, ...]:
        """The names that no run sets itself. As in a fit, any other has a value of its own in each run."""
        apart = {*set_by(self.runs, self.model), *(self.fit.apart if self.fit else ())}
        return tuple(title for title in self.titles if title not in apart)

    def information(self) -> np.ndarray:
        total = self.fit.about(self.titles) if self.fit else np.zeros((len(self.titles),) * 2)
        for run in self.runs:
            labels = [title if title in self.shared else f"{title}[{run.name}]" for title in self.titles]
            total += (
                information_about(self.titles, labels, information(self.model, run, self.titles)) / self.noise_factor
            )
        return total

    def plausible_values(self, known: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
        """Draw the values, (count, titles), as the information `known` allows. A run's own are not drawn."""
        law = _checked(self._law(information_about(self.shared, self.titles, known)))
        ridge = ridge_of(law, (lambda probes: self._rise(law, probes)) if self.shared == self.titles else None)
        if ridge.is_curved or (self._fitted_ridge.is_curved and len(law.titles) > 1):
            warn_of([CURVED])
        drawn = _checked(law._replace(straight_in_values=ridge.straight_in_values)).draws(count, random)
        return np.transpose([drawn.get(title, np.full(count, self.model.values[title])) for title in self.titles])

    @property
    def _fitted_ridge(self) -> Ridge:
        return self.fit.summary.ridge if self.fit else Ridge()

    def _law(self, known: np.ndarray) -> Gaussian:
        titles, covariance = self.shared, inverse(known)
        if not titles:
            raise InputError(
                "`draws` has nothing to draw, since the earlier experiments set every free name themselves."
            )
        np.fill_diagonal(covariance, criteria.variances(known))
        values, given = values_and_scales(self.model, titles)[0], self.fit.summary.bounds if self.fit else {}
        bounds = [given.get(title) or value_bounds(self.model, title, self.model.values[title], {}) for title in titles]
        return Gaussian(titles, np.asarray(values), covariance, np.array(bounds, float).T)

    def _rise(self, law: Gaussian, probes: np.ndarray) -> np.ndarray:
        """Return the rise in cost at each row of values. The fit's is quadratic where its own ridge is straight."""
        total = np.zeros(len(probes))
        for run in self.runs:
            total += cost_of_errors(self.model, run, self.titles, probes) / self.noise_factor
        if self.fit is None:
            return total
        shifts = probes - law.values if self._fitted_ridge.straight_in_values else law.shifts_to(probes)
        return total + np.sum(shifts @ self.fit.about(self.titles) * shifts, 1)


def _checked(law: Gaussian) -> Gaussian:
    if vague := law.vague:
        raise InputError(f"`draws` needs a fit or earlier experiments that know {', '.join(vague)} at least roughly.")
    return law
