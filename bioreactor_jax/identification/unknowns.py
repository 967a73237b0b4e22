"""The values to be fitted, and the coordinates in which optimisers move them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from bioreactor_jax.errors import InputError, unknown
from bioreactor_jax.model.bounds import value_bounds
from bioreactor_jax.model.experiment import Experiment, set_by
from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics.random import Key, Purpose, Stream
from bioreactor_jax.numerics.trees import as_real, is_traced, namespace, real_type, record, static
from bioreactor_jax.simulation.steppers.methods import checked_count

# Where bounds do not say, further starts lie within this factor of the first.
START_FACTOR = 3.0


@record
class Unknowns:
    """The fitted values. One that keeps its sign is optimised as a logarithm, and any other in units of `scale`.

    `titles` are names in the model. `positions[e, k]` says which unknown holds `titles[k]` in experiment `e`,
    and `preset[e, k]` whether that experiment set the starting value itself.
    """

    start: jax.Array | np.ndarray
    lower: jax.Array | np.ndarray
    upper: jax.Array | np.ndarray
    scale: jax.Array | np.ndarray
    logarithmic: jax.Array | np.ndarray
    labels: tuple[str, ...] = static()
    titles: tuple[str, ...] = static()
    positions: tuple[tuple[int, ...], ...] = static()
    preset: np.ndarray | None = None

    @classmethod
    def none(cls, runs: int) -> "Unknowns":
        empty = np.zeros(0, real_type())
        return cls(empty, empty, empty, empty, empty > 0, (), (), ((),) * runs, np.zeros((runs, 0), bool))

    def values(self, point: jax.Array | np.ndarray) -> Any:
        xp = namespace(self, point)
        return self.scale * xp.where(self.logarithmic, xp.exp(xp.where(self.logarithmic, point, 0)), point)

    def slopes(self, point: jax.Array | np.ndarray) -> jax.Array | np.ndarray:
        """The derivative of each value with respect to its coordinate."""
        return namespace(self, point).where(self.logarithmic, self.values(point), self.scale)

    def point(self, values: jax.Array | np.ndarray) -> jax.Array | np.ndarray:
        xp = namespace(self, values)
        with np.errstate(divide="ignore"):
            return xp.where(self.logarithmic, xp.log(xp.abs(values / self.scale)), values / self.scale)

    def box(self) -> tuple[jax.Array | np.ndarray, jax.Array | np.ndarray]:
        xp = namespace(self)
        ends = self.point(self.lower), self.point(self.upper)
        return xp.minimum(*ends), xp.maximum(*ends)

    def scattered(self, count: int, stream: Stream) -> jax.Array | np.ndarray:
        """Return the start and a Latin hypercube of other points: between the bounds if finite, else near the start."""
        first = self.point(self.start)
        if count == 1:
            return first[None]
        xp = namespace(self, stream)
        low, high = self.box()
        bounded, reach = xp.isfinite(low) & xp.isfinite(high), np.log(START_FACTOR)
        low, high = (
            xp.where(bounded, low, xp.maximum(low, first - reach)),
            xp.where(bounded, high, xp.minimum(high, first + reach)),
        )
        draws = _uniforms(stream, (count - 1) * len(first))
        order, offset = (draws if is_traced(draws) else np.asarray(draws)).reshape(2, count - 1, -1)
        shares = (order.argsort(0) + offset) / (count - 1)
        return namespace(shares, first).concatenate([first[None], low + (high - low) * shares])

    def starting_points(self, starts: int | Mapping[str, Any], key: Key | None) -> jax.Array | np.ndarray:
        if not isinstance(starts, Mapping):
            return self.scattered(checked_count("starts", starts), Stream.from_key(0 if key is None else key))
        for label in starts.keys() - self.labels:
            raise unknown("free name", label, self.labels)
        columns = [as_real(starts.get(label, first)) for label, first in zip(self.labels, self.start, strict=True)]
        if len({column.shape for column in columns} - {()}) > 1:
            raise InputError("every name in `starts` needs the same number of values.")
        xp = namespace(columns)
        values = xp.atleast_2d(xp.stack(xp.broadcast_arrays(*columns), -1))
        if not is_traced(values, self):
            for label, column, low, high in zip(self.labels, values.T, self.lower, self.upper, strict=True):
                _check_inside(label, column, low, high)
        return self.point(values)


@jax.jit(static_argnums=1)
def _uniforms(stream: Stream, count: int) -> jax.Array:
    return jax.random.uniform(stream.fork(Purpose.STARTS).jax_key(), (2, count))


def _check_inside(label: str, values: jax.Array | float, low: float, high: float) -> None:
    if not np.all(inside := (low <= values) & (values <= high)):
        value = np.atleast_1d(values)[~np.atleast_1d(inside)][0]
        raise InputError(f"{label} starts at {value:g}, outside its bounds [{low:g}, {high:g}]. Change one of them.")


def _names(model: Model, names: str | Iterable[str]) -> list[str]:
    return list(dict.fromkeys(map(model.resolve, [names] if isinstance(names, str) else names)))


def choose_unknowns(
    model: Model,
    runs: Sequence[Experiment],
    free: str | Iterable[str],
    per_experiment: str | Iterable[str],
    bounds: Mapping[str, Any],
) -> Unknowns:
    """Return the unknowns of a fit. A free name that any experiment sets itself is fitted for each experiment."""
    apart = _names(model, per_experiment)
    titles = list(dict.fromkeys(_names(model, free) + apart))
    if not titles:
        raise InputError("nothing to fit. Name the parameters, as in free=['mu_max', 'X.initial'].")
    bounds = {model.resolve(name): pair for name, pair in bounds.items()}
    models = [run.applied_to(model) for run in runs]
    set_by_runs = set_by(runs, model)
    labels: list[str] = []
    rows, columns = [], []
    for title in titles:
        if (network := title.partition(".")[0]) in model.structure.networks:
            raise InputError(
                f"{title} is a whole number, which cannot be fitted. To train the network, free '{network}'."
            )
        if any(title not in applied.values for applied in models):
            raise InputError(f"{title} is a formula or is not set, so it cannot be fitted. Give it a starting number.")
        separate = len(runs) > 1 and (title in apart or title in set_by_runs)
        columns.append([len(labels) + index * separate for index in range(len(runs))])
        for run, applied in list(zip(runs, models, strict=True))[: None if separate else 1]:
            labels.append(f"{title}[{run.name}]" if separate else title)
            start = applied.values[title]
            rows.append((start, *value_bounds(model, title, start, bounds)))
            if not is_traced(start):
                _check_inside(labels[-1], *rows[-1])
    start, lower, upper = (as_real(list(column)) for column in zip(*rows, strict=True))
    xp = namespace(start)
    # A bound at zero that the user wrote can be reached; one that only keeps the sign cannot.
    reaches_zero = (lower <= 0) & (upper >= 0) & xp.isfinite(upper - lower)
    logarithmic = (start != 0) & (xp.sign(lower) * xp.sign(upper) >= 0) & ~reaches_zero
    fallback = xp.where(xp.isfinite(upper - lower), (upper - lower) / 10, 1)
    scale = xp.where(logarithmic, start, xp.where(start == 0, fallback, xp.abs(start)))
    positions = tuple(zip(*columns, strict=True))
    preset = np.array([[title in _names(model, run.numbers) for title in titles] for run in runs])
    return Unknowns(start, lower, upper, scale, logarithmic, tuple(labels), tuple(titles), positions, preset)


def placed(
    model: Model, runs: Sequence[Experiment], unknowns: Unknowns, values: jax.Array | np.ndarray
) -> tuple[Model, tuple[Experiment, ...]]:
    """Return the model with the shared values set, and each experiment with its own values set."""
    shared = {title: values[unknowns.labels.index(title)] for title in unknowns.titles if title in unknowns.labels}
    changed = []
    for run, positions in zip(runs, unknowns.positions, strict=True):
        kept = {name: value for name, value in run.numbers.items() if model.resolve(name) not in unknowns.titles}
        separate = {
            title: values[index] for title, index in zip(unknowns.titles, positions, strict=True) if title not in shared
        }
        changed.append(run.replace(set=run.formulas | kept | separate))
    return model.set(shared), tuple(changed)
