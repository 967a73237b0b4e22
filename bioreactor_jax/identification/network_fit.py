"""The outcome of a fit that trained networks."""

from typing import Any

import numpy as np

from bioreactor_jax.identification.information import inverse
from bioreactor_jax.identification.result import Fit
from bioreactor_jax.identification.training import MEMBERS, Stages
from bioreactor_jax.numerics.trees import record, static
from bioreactor_jax.results.base import Named

FEW_RUNS = 5


@record
class NetworkFit(Fit):
    """The result of `fit` with a network among the free names. Its `values` hold everything but the weights.

    Attributes
    ----------
    model : with the trained networks, each as the best fit and 32 members from a bootstrap
    members : {name: array (33,)}, the ordinary values of the best fit and of each member. They give the `sd`
    stages : each `penalty` that was tried, the RMS of the weighted residuals in the runs `fitted` and `held_out`, and
        which was `chosen`
    effective_size : the effective number of fitted values: those that the data determine, and not the penalty
    starts : where each seed ended
    """

    members: Named
    stages: Stages
    effective_size: Any
    networks: tuple[str, ...] = static()
    cautions: tuple[str, ...] = static()

    @property
    def degrees_of_freedom(self) -> int:
        return max(round(float(self.readings - self.effective_size)), 1)

    def _freedom_of(self, name: str) -> int:
        return MEMBERS

    @property
    def aic(self) -> float:
        return 2 * float(self.effective_size + self.rescaled - self.log_likelihood)

    @property
    def information(self) -> np.ndarray:
        """The inverse of the covariance, (names, names), and zero for what is not determined."""
        return inverse(self.covariance)

    @property
    def null_directions(self) -> list[Named]:
        return []

    def _pooling_warnings(self) -> list[str]:
        messages = list(self.cautions)
        sizes = {
            sensor.name: np.nanstd(np.concatenate([run.samples.get(sensor.name, []) for run in self.experiments]))
            for sensor in self.model.structure.sensors
            if any(sensor.name in run.measured for run in self.experiments)
        }
        if self.rescaled and np.all(self.misfit.sd == 1):
            small = [name for name, size in sizes.items() if size < max(sizes.values()) / 30]
            messages += [
                f"No sensor has an sd, so the small numbers of {', '.join(small)} hardly count. Give each one."
            ] * bool(small)
        if self.misfit.health.clipped:
            messages.append('An output of a network can be made to vanish with an input: vanishing = { mu = "S" }.')
        if (runs := len(self.experiments)) < FEW_RUNS:
            messages.append(
                f"{runs} run(s) are few for a network: it can learn these by heart, and the bands of other runs may "
                "be too narrow." + " Samples were held out in place of runs." * (runs == 1)
            )
        if (
            self.stages.held_out[self.stages.chosen]
            > 3 * self.stages.fitted[self.stages.chosen]
            > 0.3 * self.noise_factor**0.5
        ):
            messages.append(f"The network fits its runs far better than it predicts others: {self._errors}.")
        return messages

    @property
    def _misfit_meaning(self) -> str:
        return "A rate may depend on something that is not among the network's inputs, or the runs may differ"

    @property
    def _errors(self) -> str:
        fitted, held_out = (own[self.stages.chosen] for own in (self.stages.fitted, self.stages.held_out))
        return f"the weighted residuals have an RMS of {fitted:.3g} when fitted, and {held_out:.3g} when held out"

    def __repr__(self) -> str:
        weights = sum(self.model.structure.networks[title].size for title in self.networks)
        counts = f"{weights} weights, of which the data determine about {self.effective_size:.0f}"
        return f"{super().__repr__()}\n{', '.join(self.networks)}: {counts}; {self._errors}"
