"""Walk one path or many along a timeline, summarising as they go."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bioreactor_jax.model import dynamics, triggers
from bioreactor_jax.model.dynamics import State, Time
from bioreactor_jax.model.expression import ONE, name
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.timeline import Knot, apply_event
from bioreactor_jax.model.variation import values_of_runs, varying_names, without_spread
from bioreactor_jax.numerics import rows
from bioreactor_jax.numerics.derivatives import may_reverse, with_stand_ins
from bioreactor_jax.numerics.random import Purpose, Stream
from bioreactor_jax.numerics.summaries import Summary, summarise
from bioreactor_jax.numerics.trees import namespace, nan_where, on_host, real_type, record, static
from bioreactor_jax.results.health import Health
from bioreactor_jax.results.simulation import Simulation, assemble
from bioreactor_jax.simulation.start import starting_state
from bioreactor_jax.simulation.steppers.jumps import Jumps
from bioreactor_jax.simulation.steppers.ode import OdeSolver
from bioreactor_jax.simulation.steppers.stepper import Stepper, advance

MOST_INTERPRETED_PATHS = 32
# The state after a knot's event, the state before it (empty if there are no events), and the health.
Carry = tuple[State, State, Health]


def draw_initial(model: Model, stepper: Stepper, stream: Stream, paths: int) -> State:
    """Draw the initial states. A jump method starts from whole counts, so that a species can die out."""
    state = starting_state(
        model, (paths,), stream.fork(Purpose.INITIAL).normals(0, len(model.states), paths, not model.structure.large)
    )
    if not stepper.jumps:
        return state
    sds = [name(f"{title}.sd") if f"{title}.sd" in model.values else ONE for title in model.states]
    drawn = rows.each(lambda sd: sd > 0, dynamics.scope_of(model, {}).rows(sds))
    return rows.each(jnp.where, drawn, Jumps.of(model).rounded(state), state)


def with_drawn_values(model: Model, stream: Stream, paths: int) -> Model:
    """Return the model with a value drawn for each path, for everything that varies between runs."""
    if not (titles := varying_names(model)):
        return model
    normals = on_host(_variation_normals(stream, len(titles), paths))
    return without_spread(model.bind(values_of_runs(model, dict(zip(titles, normals, strict=True)))), titles)


@jax.jit(static_argnums=(1, 2))
def _variation_normals(stream: Stream, count: int, paths: int) -> jax.Array:
    return stream.fork(Purpose.VARIATION).normals(0, count, paths, unrolled=False).astype(real_type())


def _placed(model: Model, given: dict[str, Any], shape: tuple[int, ...], time: Time) -> State:
    """Return the `given` states as a starting state.

    An event whose condition already holds fires only if it sets no reported state, as those of `watch` do.
    """
    state = dynamics.arranged(model, [jnp.broadcast_to(given[title], shape) for title in model.states])
    reported = {model.states.index(title) for title in model.structure.quantities if title in model.states}
    before = [
        jnp.full(shape, trigger.keeps_queue or any(i in reported for i, _ in trigger.assignments))
        for trigger in model.structure.triggers
    ]
    return triggers.react(model, tuple(before), state, time)


def cross_to(knot: Knot, stepper: Stepper, model: Model, state: State, stream: Stream) -> tuple[State, Health]:
    fork = stream.fork(Purpose.INTERVAL, knot.number)
    return advance(stepper, knot.before(model), state, knot.start, knot.time, fork)


def among_survivors(summarised: Callable[[jax.Array], Summary], working: jax.Array, alive: jax.Array) -> Summary:
    """Summarise the `working` paths, of which there are `alive`, with equal weights and the sample sd."""
    number = alive.astype(real_type())
    summary = summarised(working / jnp.maximum(number, 1))
    summary = summary._replace(sd=summary.sd * jnp.sqrt(number / jnp.maximum(number - 1, 1)))
    return jax.tree.map(lambda part: jnp.where(alive > 0, part, jnp.nan), summary)


def sampled(carry: Carry) -> State:
    """The state before the last knot's event."""
    return carry[1] if len(carry[1]) else carry[0]


@record
class Paths:
    stepper: Stepper
    stream: Stream
    rows: Any
    count: int | None = static()
    draw: bool = static()
    levels: tuple[float, ...] = static()
    keep: bool = static()
    given: dict[str, Any] | None = None  # States to start from, in place of the initial distribution.

    noisy = False

    @property
    def is_small(self) -> bool:
        return isinstance(self.stepper, OdeSolver) and (self.count or 1) <= MOST_INTERPRETED_PATHS

    def trimmed(self, outputs: tuple, count: int) -> tuple:
        summary, alive, kept = outputs
        return summary.first(count), alive, kept[:, :count] if self.keep else None

    def begin(self, model: Model, first: Knot) -> Carry:
        model, shape = first.before(model), () if self.count is None else (self.count,)
        if self.given is not None:
            state = _placed(model, self.given, shape, first.start)
        elif self.draw:
            state = draw_initial(model, self.stepper, self.stream, *shape)
        else:
            state = starting_state(model, shape)
        return state, state if first.event else (), Health.fresh(shape)

    def moved(self, model: Model, carry: Carry, knot: Knot) -> Carry:
        state, _, health = carry
        state, later = cross_to(knot, self.stepper, model, state, self.stream)
        return apply_event(model, state, knot), state if knot.event else (), health.then(later)

    def visit(self, model: Model, carry: Carry, knot: Knot) -> tuple[tuple, tuple]:
        carry = *_, health = self.moved(model, carry, knot)
        values = dynamics.quantities(knot.at(model), with_stand_ins(health.status == 0, sampled(carry)), knot.time)
        values = nan_where(health.status != 0, values) if may_reverse() else values
        alive = jnp.sum(health.status == 0, dtype=np.int32)
        return carry, (self._summary(values, health.status == 0, alive), alive, values if self.keep else None)

    def outputs_from(self, leaves: list) -> tuple:
        mean, sd, quantiles, alive, *kept = leaves
        return Summary(mean, sd, quantiles), alive, kept[0] if self.keep else None

    def _summary(self, values: jax.Array, working: jax.Array, alive: jax.Array) -> Summary:
        if self.count in (None, 1):
            values = values.reshape(-1)
            return Summary(values, jnp.zeros_like(values), jnp.repeat(values[:, None], len(self.levels), 1))
        return among_survivors(lambda weights: summarise(values, weights, self.levels), working, alive)

    def finish(self, model: Model, carry: Carry, outputs: tuple, knots: Knot) -> Simulation:
        final, health = sampled(carry), carry[2]
        final = dynamics.non_negative(model, final, namespace(carry)) if model.structure.triggers else final
        return assemble(model, knots, self.rows, outputs, final, health, self.levels, (self.count or 1) > 1)
