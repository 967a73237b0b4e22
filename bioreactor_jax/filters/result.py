"""The result of an estimator."""

from typing import Any

import jax
import numpy as np

from bioreactor_jax.filters.diagnostics import diagnose
from bioreactor_jax.model.matter import volume_warnings
from bioreactor_jax.numerics.trees import PyTree, record, static
from bioreactor_jax.results.base import Named, Trajectories
from bioreactor_jax.results.courses import range_warnings
from bioreactor_jax.results.diagnosis import causes, step_warnings
from bioreactor_jax.results.health import Health

FEWEST_PARTICLES = 5
OUTLIER = 6.0


@record
class Estimate(Trajectories):
    """The state at each distinct sample time, given the readings up to that time or, if `smoothed`, all of them.

    An array over samples has a value for each row of the experiment, in its order.

    Attributes
    ----------
    log_likelihood : of all readings; NaN for an observer
    predicted, predicted_sd : {sensor: array (samples,)}, the mean and sd of each reading before it was seen
    innovations : {sensor: array (samples,)}, reading minus prediction, over its sd; NaN where there is none
    effective_size : array (samples,), of the particles; zero where none could explain the readings
    probabilities : {member: array (times,)} for a bank, else empty
    estimator, state : the estimator and its state after the last sample, from which `forecast` starts
    """

    log_likelihood: jax.Array
    predicted: Named
    predicted_sd: Named
    innovations: Named
    effective_size: jax.Array
    probabilities: Named
    lost: jax.Array
    health: Health
    estimator: Any
    state: PyTree
    smoothed: bool = static()

    @property
    def collapses(self) -> np.ndarray:
        """The times at which the weight fell on a handful of particles, or on none."""
        return np.unique(np.asarray(self.experiment.times)[np.asarray(self.effective_size) < FEWEST_PARTICLES])

    @property
    def diagnostics(self) -> Named:
        """{sensor: Diagnosis}: the size and the whiteness of its innovations."""
        order = np.argsort(np.asarray(self.experiment.times), kind="stable")
        return Named((name, diagnose(np.asarray(self.innovations[name])[order])) for name in self.experiment.measured)

    def columns(self) -> dict[str, np.ndarray]:
        """Return the usual columns of trajectories and, for a bank, P(member). Each is an array (times,)."""
        return super().columns() | {f"P({label})": np.asarray(share) for label, share in self.probabilities.items()}

    @property
    def _reason(self) -> str:
        return causes(self.health.status, self.model) or "a sensor's formula is not finite"

    @property
    def failure(self) -> str | None:
        states = [mean for name, mean in self.mean.items() if name in self.model.states]
        dead = np.isnan(states or list(self.mean.values())).any(0)
        return (
            f"the estimate failed by t = {np.asarray(self.times)[dead].min():g}: {self._reason}."
            if dead.any()
            else None
        )

    @property
    def warnings(self) -> list[str]:
        messages = step_warnings(jax.device_get(self.health), "the estimate") + self.estimator.cautions(self)
        messages += volume_warnings(self.model, [self.experiment]) + range_warnings(self, bands=False)
        if not self.estimator.probabilistic:
            return messages
        if len(self.collapses):
            cause = (
                "almost no particle explained the readings. Check those, increase the noise or the number of "
                "particles, or set tempered=True"
            )
            if self.smoothed:
                cause = "almost no particle of that time has descendants. Smooth with a `lag`, or with more particles"
            messages.append(
                f"The filter collapsed at t = {_listed(self.collapses)}, so its bands are too narrow: {cause}."
            )
        laws = {sensor.name: sensor for sensor in self.model.structure.sensors}
        for sensor, diagnosis in self.diagnostics.items():
            far = np.abs(np.asarray(self.innovations[sensor])) > OUTLIER
            if far.any() and laws[sensor].is_gaussian:
                times = _listed(np.unique(np.asarray(self.experiment.times)[far]))
                messages.append(f"'{sensor}' is more than {OUTLIER:g} sd from its prediction at t = {times}.")
            messages += diagnosis.warnings(sensor)
            skipped = np.count_nonzero(~np.isnan(self.experiment.samples[sensor])) - diagnosis.readings
            if skipped and laws[sensor].limit is None and laws[sensor].ceiling is None:
                messages.append(
                    f"{skipped} reading(s) of '{sensor}' were skipped: relative noise alone cannot weigh a zero."
                )
        if (lost := float(np.asarray(self.lost).max())) > 0:
            messages.append(
                f"Paths with up to {100 * lost:.2g}% of the weight failed, and were dropped: {self._reason}."
            )
        return messages


def _listed(times: np.ndarray) -> str:
    return ", ".join(f"{time:.6g}" for time in times[:5]) + (f" and {len(times) - 5} more" if len(times) > 5 else "")
