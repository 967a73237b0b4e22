"""An experiment in which some numbers are left open, each as {"between": (lower, upper)}."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jax import Array

from bioreactor_jax.errors import InputError, checked_table, located
from bioreactor_jax.model.declaration import checked_bounds
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.expression import Expression
from bioreactor_jax.model.parser import as_expression
from bioreactor_jax.numerics.trees import PyTree, as_real, namespace
from bioreactor_jax.simulation.steppers.methods import checked_count, checked_positive

MOST_CHOICES = 200


class _Choice:
    def __init__(self, index: int) -> None:
        self.index = index


class Plan:
    """Maps a point of the unit cube to an experiment."""

    def __init__(
        self, times: object, inputs: Mapping[str, object], events: Iterable, settings: Mapping[str, object]
    ) -> None:
        self.labels: list[str] = []
        self._ranges: list[list[float]] = []
        with located("times"):
            self._times = self._sample_times(times)
            self.free_times = len(self.labels)
            self.horizon = float(Experiment(self._filled(self._times, np.ones(len(self.labels)))).times.max(initial=0))
            if not self.horizon:
                raise InputError("give the sample times, as a list, as { every, until } or as { between, count }.")
        self._tables = {
            "inputs": {title: self._profile(title, profile) for title, profile in checked_table(inputs).items()},
            "events": [self._opened(event, f"event {number}") for number, event in enumerate(events, 1)],
            "set": {title: self._opened(value, title) for title, value in checked_table(settings).items()},
        }
        if len(self.labels) > MOST_CHOICES:
            raise InputError(f"a plan may leave {MOST_CHOICES} numbers open, and this leaves {len(self.labels)}.")

    def _sample_times(self, times: Any) -> Any:
        if isinstance(times, Mapping) and "between" not in times:
            every, until = (
                float(checked_positive(key, checked_table(times, ("every", "until")).get(key, np.nan)))
                for key in ("every", "until")
            )
            return np.round(
                every * np.arange(checked_count("until / every", min(int(until / every + 1e-9), 2**31), 1) + 1), 12
            )
        if isinstance(times, Mapping):
            return self._several(times, "sample")
        return self._opened(times, "sample")

    def _several(self, table: Mapping[str, object], label: str) -> list[_Choice]:
        table = checked_table(table, ("between", "count"))
        count = min(checked_count("count", table.pop("count", 1)), MOST_CHOICES + 1)
        return [self._opened(table, f"{label} {number + 1}") for number in range(count)]

    def _profile(self, title: str, value: object) -> PyTree:
        if not isinstance(value, Mapping) or "count" not in value:
            return self._opened(value, title)
        steps = self._several(value, f"{title} step")
        return [[self.horizon * number / len(steps), step] for number, step in enumerate(steps)]

    def _opened(self, value: object, label: str) -> PyTree:
        if isinstance(value, Mapping) and "between" in value:
            with located(label):
                ends = checked_bounds(checked_table(value, ["between"])["between"])
                if not np.isfinite(ends).all():
                    raise InputError("a range needs two finite ends.")
            self.labels.append(label)
            self._ranges.append(ends)
            return _Choice(len(self.labels) - 1)
        if isinstance(value, Mapping):
            return {key: self._opened(entry, f"{label} {key}") for key, entry in value.items()}
        if isinstance(value, list | tuple):
            return [self._opened(entry, f"{label} {number}") for number, entry in enumerate(value, 1)]
        return value

    def values(self, point: Array | np.ndarray) -> Array | np.ndarray:
        low, high = np.reshape(self._ranges, (-1, 2)).T
        return low + (high - low) * point

    def _filled(self, value: PyTree, point: Array | np.ndarray) -> PyTree:
        if isinstance(value, _Choice):
            return self.values(point)[value.index]
        if isinstance(value, dict):
            return {key: self._filled(entry, point) for key, entry in value.items()}
        return [self._filled(entry, point) for entry in value] if isinstance(value, list) else value

    def experiment(self, point: Array | np.ndarray, sensors: tuple[str, ...], checks: Any = ()) -> Experiment:
        """With a stand-in for each reading, and further times `checks` that have none."""
        times = as_real(self._filled(self._times, point))
        readings = np.r_[np.ones(len(times)), np.full(len(checks), np.nan)]
        times = namespace(times).concatenate([times, as_real(checks)])
        return Experiment(times, dict.fromkeys(sensors, readings), name="design", **self._filled(self._tables, point))


def margin(constraint: str | Expression) -> Expression:
    """What must not be negative, for a comparison such as "S < 30" to hold."""
    formula = as_expression(constraint)
    if formula.operator not in ("less", "less_equal", "greater", "greater_equal"):
        raise InputError(f"a constraint is one comparison, such as 'S < 30'; got '{constraint}'.")
    left, right = formula.arguments
    return right - left if formula.operator.startswith("less") else left - right
