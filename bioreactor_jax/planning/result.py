"""The outcome of experiment design."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.results.base import Named, Result
from bioreactor_jax.results.simulation import Simulation

if TYPE_CHECKING:
    import pandas

QUANTILE = 1.959963984540054


@dataclass(frozen=True, repr=False)
class Design(Result):
    """The result of `design`.

    Attributes
    ----------
    experiment : the run to do, with an empty reading for each chosen sensor and time
    choices : {label: number}, what was left open
    criterion, value : at the model's values, for relative changes, with the earlier information included
    values : {name: number}, of what is to be determined
    sd_before, sd_after : {name: standard error}, from the earlier information alone, and with this run
    information : array (names, names), that of this run alone
    starts : array (starts,), the loss at which each start ended; infinite where it broke a constraint
    prediction : the simulated run
    """

    experiment: Experiment
    choices: Named
    criterion: str
    value: float
    values: Named
    sd_before: Named
    sd_after: Named
    information: np.ndarray
    starts: np.ndarray
    prediction: Simulation
    cautions: tuple[str, ...]

    @property
    def sensors(self) -> tuple[str, ...]:
        return tuple(self.experiment.samples)

    @property
    def warnings(self) -> list[str]:
        return [*self.cautions, *self.prediction.warnings]

    @property
    def failure(self) -> None:
        return None

    @property
    def notes(self) -> list[str]:
        """A note for each event that comes so shortly before a sample that rounded times would hide their order."""
        times = np.asarray(self.experiment.times)
        gaps = [(event.time, times - event.time) for event in self.experiment.events]
        return [
            f"The event at t = {time:.6g} comes just before the sample there."
            for time, gap in gaps
            if np.any((gap > 0) & (gap < 1e-4 * times.max()))
        ]

    @property
    def intervals(self) -> dict[str, dict[str, tuple[float, float]]]:
        """For each name, the 95% intervals to expect "before" and "after"."""
        spreads = {"before": self.sd_before, "after": self.sd_after}
        return {
            name: {key: (value - QUANTILE * sd[name], value + QUANTILE * sd[name]) for key, sd in spreads.items()}
            for name, value in self.values.items()
        }

    def to_dataframe(self) -> "pandas.DataFrame":
        """Return a table with a row for each name, and its standard error before and after."""
        import pandas

        return pandas.DataFrame({"value": self.values, "sd_before": self.sd_before, "sd_after": self.sd_after})

    def __repr__(self) -> str:
        width = max(map(len, [*self.values, *self.choices]))
        lines = [f"{self.criterion} = {self.value:.6g}, reading {', '.join(self.sensors)}"]
        lines += [f"{label:{width}}  {value:12.6g}" for label, value in self.choices.items()]
        lines.append(f"{'':{width}}  {'value':>12}  {'95% before':>12}  {'95% after':>12}")
        for name, value in self.values.items():
            ends = (
                f"± {QUANTILE * sd[name]:.3g}".replace("± inf", "unknown") for sd in (self.sd_before, self.sd_after)
            )
            lines.append(f"{name:{width}}  {value:12.6g}  " + "  ".join(f"{text:>12}" for text in ends))
        return "\n".join([*lines, *self.notes])
