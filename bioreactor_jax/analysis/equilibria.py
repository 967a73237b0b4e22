"""Every steady state, with its stability, at one operating point or over a grid of them.

Newton's method runs from many starts on each face of the state space, where some of the biomasses are absent. The
balance of a biomass that is present is divided by it, so that washout does not attract those starts.
"""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bioreactor_jax.analysis.stoichiometry import biomasses, checked_start
from bioreactor_jax.errors import InputError, warn_of
from bioreactor_jax.model import dynamics, terms
from bioreactor_jax.model.model import Model, checked_number
from bioreactor_jax.model.training_range import outside_training
from bioreactor_jax.numerics import ranks
from bioreactor_jax.numerics.trees import real_type
from bioreactor_jax.results.base import Named, by_name
from bioreactor_jax.simulation.steppers.methods import checked_count

MOST_FACES = 32
ITERATIONS = 150


class Equilibrium(NamedTuple):
    """A steady state. `stable` is None if the eigenvalues cannot decide. `washed_out` names the absent biomasses.

    One that is not `isolated` represents a continuum of steady states, among which the history of a run decides.
    """

    state: Named
    stable: bool | None
    eigenvalues: np.ndarray
    washed_out: tuple[str, ...]
    isolated: bool


class Diagram(NamedTuple):
    """An operating diagram. `regimes[i, j]` indexes `labels`, at the i-th and j-th values of the two `axes`.

    A label names the biomasses that live in each stable steady state, so one with "or" marks bistability.
    """

    axes: Named
    regimes: np.ndarray
    labels: tuple[str, ...]


class _Search(NamedTuple):
    starts: Any  # (starts, states)
    absent: Any  # (starts, states)
    first_steps: Any  # (starts,): the first pseudo-time step. With a short one, a start follows the dynamics at first.
    living: Any  # (states,): whether each state is a biomass that can be absent.
    conserved: Any  # (states, states): a non-zero row is a conserved sum, which replaces that state's balance.
    initial: jax.Array | np.ndarray
    sizes: jax.Array | np.ndarray


def _drift(model: Model, state: jax.Array) -> jax.Array:
    slopes = dynamics.drift_in(model, dynamics.evaluate(model, tuple(state), 0.0, clip=False))
    return jnp.stack([dynamics.like(slope, state[0]) for slope in slopes])


@jax.jit
def _roots(model: Model, search: _Search) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return the point at which each start ends, whether it is a steady state, and the Jacobian there."""
    signed, replaced = np.array(model.structure.signed), search.conserved.any(1)
    constant = (search.conserved != 0).sum(1) == 1
    tolerance = jnp.finfo(real_type()).eps ** 0.65

    def solve(start: jax.Array, absent: jax.Array, first_step: jax.Array) -> tuple:
        def improve(carry: tuple) -> tuple:
            state, step, iteration = carry[0], carry[1], carry[-1]
            jacobian, drift = jax.jacfwd(lambda x: (_drift(model, x),) * 2, has_aux=True)(state)
            specific = jnp.where(search.living & ~absent, drift / jnp.where(absent, 1, state), 0)
            matrix = jnp.diag(1 / step + specific) - jacobian
            matrix = jnp.where(
                replaced[:, None], search.conserved, jnp.where(absent[:, None], jnp.eye(len(state)), matrix)
            )
            residual = jnp.where(replaced, search.conserved @ (search.initial - state), jnp.where(absent, 0, drift))
            size = jnp.abs(state) + tolerance**0.5 * search.sizes
            scaled = matrix * size
            rows = jnp.abs(scaled).max(1) + jnp.finfo(size.dtype).tiny
            move = size * jnp.linalg.solve(scaled / rows[:, None], residual / rows)
            reach = jnp.abs(state) + search.sizes
            later = jnp.clip(
                state + move,
                jnp.where(signed, state - 0.1 * reach, 0.2 * state),
                state + jnp.where(signed, 0.1, 4) * reach,
            )
            later = jnp.where(absent, 0, later)
            done = (jnp.abs(move) <= tolerance * size).all() & (step > 1e12 * search.first_steps.min())
            return later, 3 * step, done, jacobian, drift, iteration + 1

        def going(carry: tuple) -> jax.Array:
            dying = search.living & ~absent & (carry[0] < tolerance**1.5 * search.sizes)  # Left to another face.
            return ~carry[2] & ~dying.any() & (carry[-1] < ITERATIONS) & jnp.isfinite(carry[0]).all()

        first = (jnp.where(absent, 0, start), first_step, False, jnp.outer(start, start), start, 0)
        state, _, done, jacobian, drift, _ = lax.while_loop(going, improve, first)
        reach = jnp.abs(jacobian) @ (jnp.abs(state) + tolerance**0.5 * search.sizes)
        small = jnp.abs(state) < 100 * tolerance**1.5 * search.sizes
        steady = done & ((jnp.abs(drift) <= 1e3 * tolerance * reach) | constant).all() & jnp.isfinite(state).all()
        return jnp.where(small, 0, state), steady, jacobian

    return jax.vmap(solve)(search.starts, search.absent, search.first_steps)


def _probes(model: Model, states: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        scope = dynamics.evaluate(model, tuple(states.T), 0.0, np)
        pairs = zip(dynamics.drift_in(model, scope), terms.gross_drift(model, scope), strict=True)
        # Flows that cancel, as at a constant volume, leave a rounding error.
        slopes = [np.where(np.abs(slope) <= 1e-15 * gross, 0, slope) for slope, gross in pairs]
    return np.stack([np.broadcast_to(slope, len(states)) for slope in slopes], 1)


def _balanced(model: Model, sizes: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    """Return the sizes, with each `unknown` one moved to where its drift changes sign, if that is decades away."""
    factors, sizes = np.r_[0, 10.0 ** np.arange(-45, 46, 3)], sizes.copy()
    for _ in unknown:
        earlier = sizes.copy()
        for index in unknown:
            states = np.where(np.arange(len(sizes)) == index, factors[:, None] * sizes, sizes)
            slopes = _probes(model, states)[:, index]
            turned = factors[slopes * np.sign(slopes[0]) < 0]
            if len(turned) and not 1e-3 <= turned[0] <= 1e6:
                sizes[index] *= turned[0]
        if np.array_equal(sizes, earlier):
            break
    return sizes


def _search(model: Model, starts: int) -> _Search:
    scope, generator, count = (
        checked_start(model, "the search for equilibria"),
        np.random.default_rng(0),
        len(model.states),
    )
    initial = np.array([scope[title] for title in model.states], float)
    feeds = [scope(model.structure.feeds[title]) if title in model.structure.feeds else 0 for title in model.states]
    sizes = np.maximum(np.abs(initial), np.array(feeds, float))
    sizes = _balanced(model, np.where(sizes > 0, sizes, 1.0), np.flatnonzero(sizes == 0))
    near = sizes * generator.uniform(0.5, 1, (4 * count + 20, count)) * np.where(initial < 0, -1, 1)
    near = np.vstack([near, np.where(initial != 0, initial, sizes) * generator.uniform(0.95, 1.05, near.shape)])
    slopes = _probes(model, near)
    near, slopes = near[np.isfinite(slopes).all(1)], slopes[np.isfinite(slopes).all(1)]

    living = np.zeros(count, bool)
    for index in map(model.states.index, biomasses(model.structure)):
        living[index] = not np.any(np.nan_to_num(_probes(model, near * (np.arange(count) != index))[:, index]))
    conserved, free = np.zeros((count, count)), ranks.independent_rows(slopes.T, np.argsort(~living, kind="stable"))
    for index in set(range(count)).difference(free):
        conserved[index, index] = 1
        conserved[index, free] = -np.linalg.lstsq(slopes[:, free], slopes[:, index])[0]

    subsets = (
        subset for size in range(living.sum() + 1) for subset in itertools.combinations(np.flatnonzero(living), size)
    )
    faces = np.array([np.isin(np.arange(count), subset) for subset in [*itertools.islice(subsets, MOST_FACES - 1)]])
    faces = np.unique(np.vstack([faces, living, living & ~np.eye(count, dtype=bool)[living]]), axis=0)
    shares = (generator.random((starts, count)).argsort(0) + 0.5) / starts
    scattered = np.where(model.structure.signed, initial + sizes * (shares - 0.5), sizes * 10 ** (4 * shares - 3))
    scattered[0] = np.where(initial != 0, initial, 1e-3 * sizes)
    speed = np.abs(slopes / sizes).max(initial=0) or 1.0
    steps = np.where(np.arange(starts) % 4 == 0, 0.1 / speed, 1e30)
    tiled = np.tile(scattered, (len(faces), 1)), np.repeat(faces, starts, 0), np.tile(steps, len(faces))
    return _Search(*tiled, living, conserved, initial, sizes)


def _distinct(
    model: Model, search: _Search, states: np.ndarray, steady: np.ndarray, jacobians: np.ndarray
) -> list[Equilibrium]:
    free, resolution = ~search.conserved.any(1), np.finfo(states.dtype).eps ** 0.4
    # On the set that the conserved sums allow, the other states follow from the free ones.
    basis = (np.eye(len(free)) - search.conserved)[:, free]
    found: list[Equilibrium] = []
    states, jacobians = states[steady], jacobians[steady]
    while len(states):
        state, eigenvalues = states[0], np.sort_complex(np.linalg.eigvals(jacobians[0][free] @ basis))
        margin, growth = resolution**2 * np.abs(eigenvalues).max(initial=0), eigenvalues.real.max(initial=-np.inf)
        stable = None if abs(growth) <= margin else bool(growth < 0)
        lost = tuple(
            title for title, x, living in zip(model.states, state, search.living, strict=True) if living and x == 0
        )
        # A singular point belongs to a continuum, of which one member is enough.
        singular = np.abs(eigenvalues).min(initial=np.inf) <= margin
        if not singular or all(other.washed_out != lost for other in found):
            found.append(Equilibrium(by_name(model.states, state.tolist()), stable, eigenvalues, lost, not singular))
        other = (np.abs(states - state) > resolution * (np.abs(state) + 1e-3 * search.sizes)).any(1)
        states, jacobians = states[other], jacobians[other]
    return sorted(
        found,
        key=lambda equilibrium: (
            len(equilibrium.washed_out),
            not equilibrium.stable,
            tuple(equilibrium.state.values()),
        ),
    )


def equilibria(model: Model, *, starts: int = 64) -> list[Equilibrium]:
    """The steady states of the ODE under the inputs of time zero, those with the least washout first.

    Sums that the dynamics conserve, as in a batch, keep their initial values. The search is numerical: with `starts`
    points for each set of surviving biomasses it finds every branch of the usual schemes, but it is no proof.
    """
    search = _search(model, checked_count("starts", starts))
    found = _distinct(model, search, *jax.device_get(_roots(model, search)))
    _warn_of_untried(search)
    _warn_of_networks([(model, own) for own in found], " at an equilibrium")
    return found


def _warn_of_untried(search: _Search) -> None:
    if 2 ** (count := int(search.living.sum())) > MOST_FACES:
        warn_of(
            [
                f"With {count} biomasses, not every set of survivors was tried: only those with at most one survivor, "
                "and those that lose the fewest. Other steady states may exist."
            ]
        )


def _warn_of_networks(found: list[tuple[Model, Equilibrium]], where: str) -> None:
    if not found or not (networks := found[0][0].structure.networks):
        return
    with np.errstate(all="ignore"):
        scopes = [dynamics.evaluate(model, tuple(own.state.values()), 0.0, np) for model, own in found]
        reached = {title: [scope[title] for scope in scopes] for own in networks.values() for title in own.inputs}
    warn_of(outside_training(found[0][0], reached, where))


def operating_diagram(model: Model, axes: Mapping[str, Any], *, starts: int = 16) -> Diagram:
    """Which biomasses can live at each pair of values, as in `{"D": np.linspace(0.01, 1, 40), "S_in": ...}`."""
    grids = Named((model.resolve(title), np.atleast_1d(checked_number(title, axis))) for title, axis in axes.items())
    if len(grids) != 2:
        raise InputError("an operating diagram needs two settings, each with its values, such as D and S_in.")
    labels, settled = [], []
    for pair in itertools.product(*grids.values()):
        point = model.set(dict(zip(grids, pair, strict=True)))
        search = _search(point, checked_count("starts", starts))
        found = _distinct(point, search, *jax.device_get(_roots(point, search)))
        settled += [(point, own) for own in found if own.stable]
        names = np.array(model.states)[search.living]
        alive = [
            " + ".join(title for title in names if title not in equilibrium.washed_out)
            for equilibrium in found
            if equilibrium.stable
        ]
        labels.append(" or ".join(text or ("washout" if len(names) else "stable") for text in alive) or "none stable")
    _warn_of_untried(search)
    _warn_of_networks(settled, " in the diagram")
    distinct, regimes = np.unique(labels, return_inverse=True)
    return Diagram(grids, regimes.reshape([len(grid) for grid in grids.values()]), tuple(distinct.tolist()))
