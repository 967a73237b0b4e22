"""The history for the screen, in bounded memory: a thinned record of the run, and each sensor's latest readings."""

import numpy as np

from bioreactor_jax.filters.result import Estimate
from bioreactor_jax.model.experiment import Experiment

MOST_POINTS, RECENT = 600, 200


class History:
    """Past estimates and readings. Each row of each array starts with the number of its knot, and its time."""

    def __init__(self) -> None:
        self.states = np.zeros((0, 0))  # Further columns: all means, then all lower bands, then all upper bands.
        self.names: tuple[str, ...] = ()
        self.readings: dict[str, np.ndarray] = {}  # Further columns: the reading and its innovation.
        self.recent: dict[str, np.ndarray] = {}  # The latest rows of the same form, not thinned.

    def extend(self, first: int, result: Estimate, run: Experiment, of_times: np.ndarray, of_rows: np.ndarray) -> None:
        """Replace everything from knot `first` on with a new result.

        `of_times` and `of_rows` hold the knot numbers of the result's times and of the run's rows.
        """

        def joined(earlier: np.ndarray | None, later: np.ndarray) -> np.ndarray:
            return np.vstack([earlier[earlier[:, 0] < first], later]) if first and earlier is not None else later

        low, *_, high = result.quantiles.values() if len(result.quantiles) > 1 else [result.mean] * 2
        columns: list = [of_times, result.times, *result.mean.values(), *low.values(), *high.values()]
        self.names, self.states = tuple(result.mean), _thinned(joined(self.states, np.column_stack(columns)))
        if not first:
            self.readings, self.recent = {}, {}
        for sensor, values in run.samples.items():
            rows = np.column_stack([of_rows, run.times, values, result.innovations[sensor]])[~np.isnan(values)]
            rows = rows[np.argsort(rows[:, 0])]
            self.readings[sensor] = _thinned(joined(self.readings.get(sensor), rows))
            self.recent[sensor] = joined(self.recent.get(sensor), rows)[-RECENT:]

    def course(self, name: str) -> np.ndarray:
        """Return the times, the mean, and the lower and upper band of one quantity, with shape (4, times)."""
        return self.states[:, [1, *(2 + self.names.index(name) + len(self.names) * np.arange(3))]].T


def _thinned(rows: np.ndarray) -> np.ndarray:
    """Keep the last row in each interval of time. The intervals double in length as the run goes on."""
    if len(rows) <= MOST_POINTS or not (span := rows[-1, 1]):
        return rows
    stretches = np.floor(rows[:, 1] / 2 ** np.ceil(np.log2(span / MOST_POINTS)))
    return rows[np.append(np.diff(stretches) > 0, True)]
