"""Whether the sensors can reveal the states, which sensors would, and whether a run excites the unknowns."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from bioreactor_jax.analysis.identifiability import identifiability
from bioreactor_jax.analysis.sensor_forms import chosen_sensors, seen_rates, sensor_forms
from bioreactor_jax.analysis.stoichiometry import check_constant_yields, checked_start, yield_matrix
from bioreactor_jax.errors import InputError, one_or_many
from bioreactor_jax.model import dynamics
from bioreactor_jax.model import sensors as sensor_laws
from bioreactor_jax.model.declaration import state_entries
from bioreactor_jax.model.dynamics import Time
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.expression import name
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.reporting import with_reported
from bioreactor_jax.model.timeline import Knot, build_timeline
from bioreactor_jax.numerics import ranks
from bioreactor_jax.numerics.trees import real_type, take
from bioreactor_jax.simulation.ensemble import simulate
from bioreactor_jax.simulation.steppers.methods import checked_positive

MOST_TRIED = 3000


class Observability(NamedTuple):
    """The result of the test of observability.

    `rank` is that of the nonlinear test at a generic state, and `hidden` names the states that it leaves undetermined.
    `linear_rank` is that of the model linearised at its initial state. The extended observers need it to be full.
    """

    states: tuple[str, ...]
    rank: int
    hidden: tuple[str, ...]
    linear_rank: int

    def __str__(self) -> str:
        text = f"Rank {self.rank} of {len(self.states)}; linearised at the initial state, {self.linear_rank}."
        return text + f" Hidden: {', '.join(self.hidden)}." * bool(self.hidden)


class SensorSet(NamedTuple):
    """A set of sensors. `condition` is the factor by which relative errors can grow from the readings to the rates."""

    names: tuple[str, ...]
    condition: float


class Excitation(NamedTuple):
    """The smallest eigenvalue of ∫ΦᵀΦ dt, and its ratio to the largest, for the window from each of `times`.

    Φ is the sensitivity of the readings' time derivatives to a relative change in each unknown.
    """

    times: np.ndarray
    smallest: np.ndarray
    ratio: np.ndarray

    @property
    def persistent(self) -> bool:
        return bool(self.ratio.min() > 1e-8)


def readings_at(model: Model, state: jax.Array, time: Time) -> jax.Array:
    return jnp.stack([law.value for law in sensor_laws.predict(model, tuple(state), time)])


@jax.jit
def linearised(model: Model) -> tuple[jax.Array, jax.Array]:
    """Return the Jacobians of the drift and of the readings at the initial values."""
    return jax.jacfwd(lambda x: (jnp.stack(dynamics.drift(model, tuple(x), 0.0)), readings_at(model, x, 0.0)))(
        jnp.stack(dynamics.initial_state(model))
    )


def observability(model: Model, sensors: Iterable[str] | None = None) -> Observability:
    """Whether perfect, continuous readings of the `sensors` determine the state, given all parameters. It is local."""
    scope, sensors = checked_start(model, "the test of observability"), chosen_sensors(model.structure, sensors)
    declaration: dict[str, Any] = model.declaration() | {"start": {}}
    with_initial = [
        title for title in model.states if f"{title}.initial" in {*model.structure.definitions, *model.values}
    ]
    settable = [title for title in with_initial if title in state_entries(declaration)]
    plain = Model(**declaration).set({f"{title}.initial": float(scope[title]) for title in settable})
    found = identifiability(plain, [f"{title}.initial" for title in settable], sensors=sensors)
    slopes, outputs = jax.device_get(linearised(model))
    indices = ranks.observability_indices(slopes, outputs[[model.sensors.index(title) for title in sensors]])
    hidden = tuple(title.removesuffix(".initial") for title in found.unidentifiable)
    return Observability(tuple(settable), found.rank, hidden, min(sum(indices), len(settable)))


def sufficient_sensors(model: Model, given: Iterable[str] = (), *, most: int = 12) -> list[SensorSet]:
    """The smallest additions to the `given` sensors with which every species follows without kinetics.

    Candidates are the model's other sensors, and a sensor for any species. The `most` best conditioned are returned.
    """
    structure = model.structure
    check_constant_yields(structure, "the search for sensors")
    scope, given = checked_start(model, "the search for sensors"), list(given)
    yields, forms = yield_matrix(structure, scope), sensor_forms(structure) if model.sensors else []
    rows = dict(zip(model.sensors, seen_rates(structure, scope, forms), strict=True))
    direct = {sensor.measures.value for sensor in structure.sensors}
    rows |= {title: row for title, row in zip(model.states, yields, strict=True) if title not in direct | rows.keys()}
    had = np.array([rows[title] for title in chosen_sensors(structure, given)]) if given else yields[:0]
    had, needed = had[ranks.independent_rows(had)], ranks.rank(yields)
    others = [title for title, row in rows.items() if title not in given and row.any()]
    stacked = np.vstack([had, *(rows[title] for title in others)])
    greedy = tuple(others[index - len(had)] for index in ranks.independent_rows(stacked)[len(had) :])
    found = []
    tried = itertools.islice(itertools.combinations(others, needed - len(had)), MOST_TRIED)
    for names in dict.fromkeys([greedy, *tried]):
        matrix = np.vstack([had, *(rows[title] for title in names)])
        strengths = np.linalg.svd(ranks.equilibrated(matrix), compute_uv=False)[:needed]
        if len(strengths) == needed and strengths[-1] > ranks.TOLERANCE * strengths[0]:
            found.append(SensorSet(names, float(strengths[0] / strengths[-1])))
    return sorted(found, key=lambda option: round(option.condition, 6))[:most]


def excitation(
    model: Model,
    times: Sequence[float] | ArrayLike,
    free: Iterable[str],
    *,
    window: float,
    sensors: Iterable[str] | None = None,
    experiment: Experiment | None = None,
) -> Excitation:
    """Whether a run keeps telling the `free` parameters apart, in every `window` of time.

    The model is simulated at `times`, which should be dense, under the experiment's inputs and events.
    """
    reporting, reported = with_reported(model, list(map(name, model.states)))
    result = simulate(reporting, np.unique(times), experiment=experiment)
    model, times, window = result.model, np.asarray(result.times), checked_positive("window", window)
    titles = tuple(map(model.resolve, one_or_many(free)))
    if not titles or set(titles) - model.values.keys() or not times[0] + window <= times[-1]:
        raise InputError("the test of excitation needs unknowns that are numbers, and a window within the times.")
    knots, rows = build_timeline(model, result.experiment)
    states = np.stack([result.mean[title] for title in reported], 1)
    columns = [model.sensors.index(title) for title in chosen_sensors(model.structure, sensors)]
    slopes = np.asarray(_regressors(model, titles, states, take(knots, rows)))[:, columns]
    squares = np.einsum("tsi,tsj->tij", slopes, slopes)
    steps = (squares[1:] + squares[:-1]) / 2 * np.diff(times)[:, None, None]
    ends = np.searchsorted(times, times + window * (1 - 1e-12))
    firsts = np.flatnonzero(ends < len(times))
    eigenvalues = np.linalg.eigvalsh(np.array([steps[first : ends[first]].sum(0) for first in firsts]))
    smallest, largest = np.maximum(eigenvalues[:, 0], 0), eigenvalues[:, -1]
    return Excitation(times[firsts], smallest, smallest / np.where(largest > 0, largest, 1))


@jax.jit(static_argnums=1)
def _regressors(model: Model, titles: tuple[str, ...], states: jax.Array, knots: Knot) -> jax.Array:
    def slopes(shares: jax.Array, state: jax.Array, knot: Knot) -> jax.Array:
        now = knot.at(model)
        moved = now.bind({title: now.values[title] * share for title, share in zip(titles, shares, strict=True)})
        drift = jnp.stack(dynamics.drift(moved, tuple(state), knot.time))
        return jax.jvp(lambda x: readings_at(moved, x, knot.time), (state,), (drift,))[1]

    return jax.vmap(jax.jacfwd(slopes), (None, 0, 0))(jnp.ones(len(titles), real_type()), states, knots)
