"""The moving-horizon estimator: the most probable path over a window of readings, within bounds."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bioreactor_jax.errors import InputError, checked_table, located, unknown
from bioreactor_jax.filters.contract import Estimator, StepInfo
from bioreactor_jax.filters.kalman import GaussianFilter, ekf
from bioreactor_jax.model import dynamics, sensors
from bioreactor_jax.model.declaration import checked_bounds
from bioreactor_jax.model.drifting import is_drifting
from bioreactor_jax.model.dynamics import State, Time
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.timeline import Knot, apply_event
from bioreactor_jax.numerics import rows
from bioreactor_jax.numerics.derivatives import along_directions, derivative_only, forward_mode
from bioreactor_jax.numerics.gaussian import LINEARISATION, AffineTransform, Belief, condition, gaussian_evidence
from bioreactor_jax.numerics.matrices import cholesky, gram, solve_lower
from bioreactor_jax.numerics.random import Key, Stream
from bioreactor_jax.numerics.refusals import limit_derivatives
from bioreactor_jax.numerics.sequential import PENALTY, Minimum, Point, Terms, minimise
from bioreactor_jax.numerics.summaries import Summary
from bioreactor_jax.numerics.trees import PyTree, real_type, record, select, static, take
from bioreactor_jax.results.base import BANDS
from bioreactor_jax.results.health import Status
from bioreactor_jax.simulation.gaussian import moments
from bioreactor_jax.simulation.paths import cross_to
from bioreactor_jax.simulation.solving.tolerances import GivenAbsolute
from bioreactor_jax.simulation.steppers.methods import checked_count
from bioreactor_jax.simulation.steppers.ode import OdeSolver

MOST_EVALUATIONS, MOST_UNKNOWNS = 100, 1500
NO_DERIVATIVE = "the moving-horizon estimator has no derivative, since it optimises. For a fit, use ekf() or ukf()."


class _Row(NamedTuple):
    """What the window keeps of a knot. A window has these on a first axis."""

    knot: Knot
    spread: jax.Array  # The sd of each state, before the readings.
    noise: jax.Array  # A square root of the process noise's covariance since the previous knot.
    sd: jax.Array  # Of each reading.
    state: jax.Array  # The latest estimate of the state.
    kick: jax.Array  # The latest estimate of the process noise, in standard units.


class Window(NamedTuple):
    belief: Belief  # After the last knot's event.
    arrival: Belief  # The prior for the oldest row of the next window, from all earlier readings.
    rows: _Row | None
    unconverged: jax.Array
    first_unconverged: jax.Array


@record
class MovingHorizon(Estimator):
    """The moving-horizon estimator. Its unknowns are standard normal: the oldest state, and each interval's noise."""

    filter: GaussianFilter
    bounds: tuple[tuple[str, float, float], ...] = static()
    window: int = static()
    traced: bool = static(default=False)

    iterates = True

    @property
    def levels(self) -> tuple[float, ...]:  # type: ignore[override]
        return self.filter.levels

    def prepared(self, model: Model, run: Experiment, knots: Knot) -> "MovingHorizon":
        self.filter.prepared(model, run, knots)
        self._limits(model)
        return self

    def _limits(self, model: Model) -> np.ndarray:
        """Return the states' bounds, (2, states). Raise InputError if the estimator cannot handle the model."""
        if model.structure.switching.event_thresholds:
            raise InputError("the moving-horizon estimator cannot follow an event that the state sets off. Use ekf().")
        for sensor in (sensor for sensor in model.structure.sensors if sensor.laplace):
            raise InputError(f"the moving-horizon estimator needs smooth noise, and '{sensor.name}' has Laplace's.")
        if (count := len(model.states) * (self.window + 1)) > MOST_UNKNOWNS:
            raise InputError(f"this window has {count} unknowns, and the limit is {MOST_UNKNOWNS}. Shorten it.")
        # A model's bounds on a state are for its initial value, but those of a drifting parameter are its own.
        variables = model.structure.declaration["variables"].items()
        given = {
            title: entry["bounds"] for title, entry in variables if "bounds" in entry and is_drifting(model, title)
        }
        for title, low, high in self.bounds:
            if title not in model.states:
                raise unknown("state or drifting parameter in bounds", title, model.states)
            if high <= 0 and not model.structure.signed[model.states.index(title)]:
                raise InputError(f"the bounds of {title} lie below zero, where only a signed state can go.")
            given[title] = (low, high)
        ends = [given.get(title, (-np.inf, np.inf)) for title in model.states]
        least, most = np.array(ends, real_type()).T
        return np.array([np.where(model.structure.signed, least, np.maximum(least, 0)), most])

    def init(self, model: Model, key: Key | Stream | None = None) -> Window:
        self._limits(model)
        belief = moments.initial_belief(model)
        return Window(belief, belief, None, jnp.int32(0), jnp.asarray(np.inf, real_type()))

    def begin(self, model: Model, first: Knot, key: Key | Stream | None) -> Window:
        state = self.init(first.before(model))
        return state._replace(rows=self._idle(state.belief, first))

    def _idle(self, belief: Belief, first: Knot) -> _Row:
        """Return a window of placeholder rows, in which no time passes and nothing is read. Real rows replace them."""
        nothing = {"event": jax.tree.map(lambda leaf: leaf + np.nan, first.event), "mask": first.mask & False}
        knot, state = first._replace(time=first.start, inputs=first.held, **nothing), belief.mean[:, 0]
        row = _Row(
            knot, jnp.linalg.norm(belief.root, axis=1), 0 * belief.root, jnp.ones_like(first.readings), state, 0 * state
        )
        return jax.tree.map(lambda leaf: jnp.repeat(jnp.asarray(leaf)[None], self.window + 1, 0), row)

    @forward_mode()
    def step(self, model: Model, state: Window, knot: Knot) -> tuple[Window, StepInfo]:
        model, state, knot = limit_derivatives((model, state, knot), NO_DERIVATIVE)
        earlier = self._idle(state.belief, knot) if state.rows is None else state.rows
        both = Belief(jnp.stack([state.belief.mean] * 2), jnp.stack([state.belief.root, 0 * state.belief.root]))
        moved, health = lax.map(lambda belief: self.filter.solver.cross_to(knot, model, belief), both)
        prior, health, now = take(moved, 0), take(health, 0), knot.at(model)
        filtered, (log_densities, means, sds, used) = self.filter.read(now, prior, knot)
        guess, spread = prior.mean[:, 0], jnp.linalg.norm(prior.root, axis=1)
        row = _Row(knot, spread, moved.root[1], _reading_sds(now, filtered, knot), guess, 0 * guess)
        window = jax.tree.map(
            lambda old, new: jnp.concatenate([old[1:], jnp.asarray(new, old.dtype)[None]]), earlier, row
        )
        window, roots, arrival, converged = self._solved(model, state.arrival, window, filtered)
        belief = Belief(window.state[-1][:, None], roots[-1])
        summaries = self._summaries(model, window, roots) if self.traced else None
        failed = (health.status != Status.OK) | ~jnp.isfinite(belief.mean).all()
        info = StepInfo(
            summary=self._summary(now, belief, knot.time),
            log_likelihood=jnp.where(failed, np.nan, log_densities.sum()),
            predicted=means,
            predicted_sd=sds,
            used=used,
            effective_size=jnp.asarray(np.inf, real_type()),
            lost=jnp.zeros((), real_type()),
            health=health.checked(~failed),
            trace=summaries,
        )
        since = jnp.where(converged, state.first_unconverged, jnp.minimum(state.first_unconverged, knot.time))
        return Window(
            moments.after_event(model, belief, knot), arrival, window, state.unconverged + ~converged, since
        ), info

    def _path(self, model: Model, arrival: Belief, window: _Row, unknowns: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Simulate the window, and return the state and the weighted residuals at each row."""
        solver = self.filter.solver
        stepper = OdeSolver(
            solver.rtol / 10, solver.max_steps, model.structure.declaration["solver"] or "explicit", solver.atol
        )

        def visit(state: jax.Array, item: tuple[_Row, jax.Array, jax.Array]) -> tuple[jax.Array, tuple]:
            (row, kick, oldest), knot = item, item[0].knot
            way = knot._replace(start=jnp.where(oldest, knot.time, knot.start))
            reached = rows.stacked(cross_to(way, stepper, model, state, Stream.from_key(0))[0])
            state = jnp.where(oldest, arrival.mean[:, 0] + arrival.root @ kick, reached + row.noise @ kick)
            # A species that rounding leaves below zero must keep its derivatives.
            arranged = dynamics.arranged(
                model, dynamics.non_negative(model, lax.stop_gradient(state)) + derivative_only(state)
            )
            return rows.stacked(apply_event(model, arranged, knot)), (state, _misfits(knot.at(model), arranged, row))

        items = (window, unknowns.reshape(window.kick.shape), np.arange(self.window + 1) == 0)
        return lax.scan(visit, window.state[0], items)[1]

    def _solved(
        self, model: Model, arrival: Belief, window: _Row, filtered: Belief
    ) -> tuple[_Row, jax.Array, Belief, jax.Array]:
        """Solve the window. Return it, roots of its covariances, the next arrival prior, and whether it converged."""
        (low, high), sizes = self._limits(model), jnp.maximum(window.spread, 1e-6 * jnp.abs(window.state))
        below, above, sizes = np.isfinite(low), np.isfinite(high), jnp.where(sizes > 0, sizes, 1)

        # The solver controls the errors only of derivatives that are about as large as the states.
        shares = (
            (jnp.abs(window.noise.at[0].set(arrival.root)) / (jnp.abs(window.state) + sizes)[..., None]).max(1).ravel()
        )
        shares = jnp.where(shares > 0, shares, 1)

        def terms(unknowns: jax.Array) -> tuple[tuple[Terms, jax.Array], None]:
            states, misfits = self._path(model, arrival, window, unknowns)
            room = [
                (states[:, below] - low[below]) / sizes[:, below],
                (high[above] - states[:, above]) / sizes[:, above],
            ]
            return (Terms(jnp.zeros(()), jnp.append(misfits, unknowns), jnp.hstack(room).ravel()), states), None

        def evaluate(unknowns: jax.Array) -> Point:
            (values, states), slopes, _ = along_directions(
                lambda shift: terms(unknowns[0] + shift / shares), 0 * shares
            )
            slopes, changes = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1) * shares, slopes)
            return Point(unknowns, *take((values, slopes), None), (states, changes))

        def search(oldest: jax.Array) -> Minimum:
            guess = window.kick.at[0].set(solve_lower(arrival.root, oldest[:, None] - arrival.mean)[:, 0])
            tolerance = float(jnp.finfo(real_type()).eps) ** (1 / 3)
            return minimise(evaluate, guess.reshape(1, -1), None, tolerance, MOST_EVALUATIONS, learning=False)

        found = _best_of_two(search, window.state[0], jnp.linalg.norm(arrival.root, axis=1), low, high)
        (states, changes), step = found.point.extra, found.step[0]
        shown = changes[0 if self.traced else -1 :]
        information = jnp.linalg.qr(found.point.slopes.residuals[0], "r")
        whitened = jax.scipy.linalg.solve_triangular(information, shown.reshape(-1, step.size).T, "T")
        roots = jax.vmap(lambda root: cholesky(gram(root)))(whitened.T.reshape(shown.shape))
        states = states + changes @ step
        outside = jnp.maximum(low - states, states - high) > 1e-3 * sizes
        kicks = (found.point.variables[0] + step).reshape(states.shape)
        solved = (
            window._replace(state=jnp.clip(states, low, high), kick=kicks),
            roots,
            _arrival(found.point, len(model.sensors)),
        )
        # If the window cannot be simulated, it begins again from the filter's own estimate.
        filtered = Belief(jnp.clip(filtered.mean, low[:, None], high[:, None]), cholesky(gram(filtered.root)))
        last = take(window.knot, -1)
        fresh = self._idle(filtered, last._replace(start=last.time))
        fresh = fresh._replace(
            knot=jax.tree.map(
                lambda own, new: own.at[-1].set(new), fresh.knot, last._replace(start=last.time, mask=last.mask & False)
            )
        )
        window, roots, arrival = select(
            found.usable, solved, (fresh, 0 * jnp.nan_to_num(roots) + filtered.root, filtered)
        )
        return window, roots, arrival, found.converged & ~outside.any()

    def _summary(self, model: Model, belief: Belief, time: Time) -> Summary:
        summary, ends = moments.gaussian_summary(model, LINEARISATION, belief, time, self.levels), self._limits(model).T
        known = dict(zip(model.states, ends, strict=True))
        low, high = np.array(
            [known.get(title, (-np.inf, np.inf)) for title in model.structure.quantities], real_type()
        ).T
        return summary._replace(quantiles=jnp.clip(summary.quantiles, low[:, None], high[:, None]))

    def _summaries(self, model: Model, window: _Row, roots: jax.Array) -> Summary:
        def of_row(row: _Row, root: jax.Array) -> Summary:
            return self._summary(row.knot.at(model), Belief(row.state[:, None], root), row.knot.time)

        return jax.vmap(of_row)(window, roots)

    def cautions(self, result: Any) -> list[str]:
        if not (count := int(result.state.unconverged)):
            return []
        return [
            f"The moving-horizon estimator did not converge within its bounds at {count} step(s), first at "
            f"t = {float(result.state.first_unconverged):g}. Check the bounds, or allow for more process noise."
        ]

    def draw(self, model: Model, state: Window, stream: Stream, paths: int, time: Time = 0.0) -> State:
        low, high = self._limits(model)[..., None]
        return dynamics.arranged(
            model, jnp.clip(rows.stacked(self.filter.draw(model, state.belief, stream, paths, time)), low, high)
        )

    def tracing(self) -> "MovingHorizon":
        return dataclasses.replace(self, traced=True)

    def smooth(self, model: Model, steps: StepInfo, knots: Knot, lag: int | None) -> tuple[Summary, jax.Array]:
        if lag is not None:
            raise InputError("the moving-horizon estimator smooths over its `window`. Leave out `lag`.")
        own = np.arange(len(knots.time))
        last = np.minimum(own + self.window, own[-1])
        return take(steps.trace, (last, self.window - (last - own))), steps.effective_size


def _best_of_two(
    search: Callable[[jax.Array], Minimum], guess: jax.Array, spread: jax.Array, low: np.ndarray, high: np.ndarray
) -> Minimum:
    """Run the search, repeat it from further inside if it ends at a bound, and return the better result.

    An estimate at a bound is often only a local minimum, for example where a rate has zero slope at zero.
    """
    traced, reach = jax.jit(search, inline=True), jnp.minimum(spread, high - low) / 2

    def again(carry: tuple) -> tuple:
        count, start, best = carry
        found = traced(start)
        cost, least = (own.point.terms.merit(PENALTY) for own in (found, best))
        best = select((count == 0) | (found.converged & (~best.converged | (cost < least - 1e-6))), found, best)
        oldest = best.point.extra[0][0]
        inside = jnp.where(
            oldest < low + 1e-3 * reach, low + reach, jnp.where(oldest > high - 1e-3 * reach, high - reach, oldest)
        )
        return jnp.where(((inside != oldest) & (reach > 0)).any(), count + 1, 2), inside, best

    blank = jax.tree.map(jnp.zeros_like, traced.eval_shape(guess))
    return lax.while_loop(lambda carry: carry[0] < 2, again, (jnp.int32(0), guess, blank))[2]


def _arrival(point: Point, sensors: int) -> Belief:
    """Return the next arrival prior: an extended Kalman step from the oldest row to the next.

    It is linearised at the window's estimates. These have seen later readings, so an early error does not persist.
    """
    states, changes = point.extra
    size = 2 * states.shape[1]
    at, slopes = point.variables[0, :size], point.slopes.residuals[0, :sensors, :size]

    def read(belief: Belief, item: tuple[jax.Array, jax.Array]) -> tuple[Belief, None]:
        misfit, slope = item[0] + item[1] @ (belief.mean[:, 0] - at), item[1] @ belief.root
        return condition(belief, slope[None], gaussian_evidence(-misfit, slope @ slope, jnp.ones_like(misfit))), None

    standard = Belief(jnp.zeros((size, 1), at.dtype), jnp.eye(size, dtype=at.dtype))
    belief = lax.scan(read, standard, (point.terms.residuals[0, :sensors], slopes))[0]
    return AffineTransform(changes[1, :, :size], (states[1] - changes[1, :, :size] @ at)[:, None], belief).moved()


def _reading_sds(model: Model, belief: Belief, knot: Knot) -> jax.Array:
    """Return each reading's sd, with relative noise fixed at the larger of the filter's estimate and half the reading.

    If the noise followed the signal, a huge signal would fit any reading.
    """
    laws = sensors.predict(model, dynamics.arranged(model, belief.mean[:, 0]), knot.time)
    return jnp.stack(
        [
            law.sd_at(jnp.maximum(jnp.abs(law.value), jnp.abs(reading) / 2))
            for law, reading in zip(laws, knot.readings, strict=True)
        ]
    )


def _misfits(model: Model, state: State, row: _Row) -> jax.Array:
    found, present = [], row.knot.mask & (row.sd > 0)
    for law, reading, sd, used in zip(
        sensors.predict(model, state, row.knot.time), row.knot.readings, row.sd, present, strict=True
    ):
        law = law if law.logarithmic else dataclasses.replace(law, absolute=sd, relative=None)
        found.append(jnp.where(used, jnp.divide(*law.misfit(jnp.where(used, reading, 1))), 0))
    return jnp.stack(found)


def moving_horizon(
    window: int = 10,
    *,
    bounds: Mapping[str, PyTree] | None = None,
    rtol: float | None = None,
    atol: GivenAbsolute = None,
    quantiles: Iterable[float] = BANDS,
) -> MovingHorizon:
    """The moving-horizon estimator. What has left its window is summed up by the extended Kalman filter.

    Parameters
    ----------
    window
        How many intervals it looks back. Each sample, event and switch of an input ends one.
    bounds : {state: (lower, upper)}
        A species stays at zero or above unless it is signed, and a drifting parameter within the model's bounds.
    rtol, atol, quantiles
        As for `ekf`.
    """
    ends = []
    for title, pair in checked_table(bounds or {}).items():
        with located(title):
            low, high = checked_bounds(pair)
        ends.append((title, low, high))
    return MovingHorizon(ekf(rtol=rtol, atol=atol, quantiles=quantiles), tuple(ends), checked_count("window", window))
