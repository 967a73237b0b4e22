"""The outcome of a fit in which some values vary between runs."""

from typing import TYPE_CHECKING

import numpy as np

from bioreactor_jax.identification.information import inverse
from bioreactor_jax.identification.result import Fit
from bioreactor_jax.model.variation import keeps_sign
from bioreactor_jax.numerics.trees import record
from bioreactor_jax.results.base import Named

if TYPE_CHECKING:
    import pandas

FEW_RUNS = 6


@record
class PopulationFit(Fit):
    """The result of `fit` with `varying`. Among its `values`, `name` is the population's and `name[run]` a run's own.

    Attributes
    ----------
    spread, spread_sd : {name: scalar}, the sd between runs, and its standard error. It is that of the logarithm, if
        the value keeps its sign
    log_likelihood : with the runs' own values integrated out
    model : with the population's values and spreads, which ensembles, filters and plans then allow for
    """

    spread: Named
    spread_sd: Named
    blind: list[Named]

    @property
    def _population(self) -> list[str]:
        return [label for label in self.values if label.partition("[")[0] not in self.spread or "[" not in label]

    def _freedom_of(self, name: str) -> int:
        """A population mean has the degrees of freedom of the runs, however many readings each has."""
        return len(self.experiments) - 1 if name in self.spread else self.degrees_of_freedom

    @property
    def aic(self) -> float:
        means = sum(self.sd[label] > 0 for label in self._population)  # The mean of an offset is not fitted.
        return 2 * (means + len(self.spread) - float(self.log_likelihood))

    @property
    def information(self) -> np.ndarray:
        """The inverse of the covariance, (names, names), and zero for what is not determined."""
        return inverse(self.covariance)

    @property
    def null_directions(self) -> list[Named]:
        return self.blind

    @property
    def sensitivities(self) -> tuple[Named, ...]:
        """As `Fit.sensitivities`, with zeros for the population means: a reading depends on its run's own value."""
        more = len(self.values) - len(self.point)
        return tuple(
            Named((sensor, np.pad(own, ((0, 0), (more, 0)))) for sensor, own in run.items())
            for run in super().sensitivities
        )

    def to_dataframe(self) -> "pandas.DataFrame":
        """A row for each fitted value, with the spread of those that vary."""
        table = super().to_dataframe()
        return table.assign(**{key: table.index.map(dict(getattr(self, key))) for key in ("spread", "spread_sd")})

    @property
    def _misfit_meaning(self) -> str:
        return "The standard errors are then too small; free the sensors' sd, or let more vary"

    def _pooling_warnings(self) -> list[str]:
        messages = [
            f"The logarithm of {name} has a spread of {spread:.2g}. "
            "If it can change its sign, give it bounds on both sides of zero."
            for name, spread in self.spread.items()
            if spread > 1 and keeps_sign(self.model, name)
        ]
        if len(self.experiments) < FEW_RUNS:
            messages.append(f"{len(self.experiments)} runs give only a rough spread, which is usually too small.")
        if vague := [name for name, spread in self.spread.items() if not self.spread_sd[name] < spread]:
            messages.append(
                f"The spread of {', '.join(vague)} cannot be told from zero: the runs are alike in it, or too few, or "
                "each says too little of it."
            )
        return messages

    def __repr__(self) -> str:
        lines = [
            f"spread of {name} between runs: {own:.4g} ± {self.spread_sd[name]:.2g}"
            for name, own in self.spread.items()
        ]
        return "\n".join([super().__repr__(), *lines])
