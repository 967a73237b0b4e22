"""Refuse, before it starts, an exact simulation that could not finish."""

from weakref import WeakKeyDictionary

import numpy as np

from bioreactor_jax.errors import InputError
from bioreactor_jax.model.expression import ONE, call
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.scheme import random_parts
from bioreactor_jax.model.structure import Structure
from bioreactor_jax.model.terms import may_be_negative
from bioreactor_jax.model.timeline import Knot
from bioreactor_jax.numerics.random import Stream
from bioreactor_jax.numerics.rows import total
from bioreactor_jax.numerics.trees import is_compiling, is_traced, real_type, remembering
from bioreactor_jax.simulation.driver import drive
from bioreactor_jax.simulation.paths import Paths
from bioreactor_jax.simulation.steppers.jumps import sized_channels
from bioreactor_jax.simulation.steppers.methods import choose_stepper

# Either of the first two takes over ten minutes on two cores. The third is the most events between two knots that a
# float32 clock can resolve.
MOST_PER_PATH, MOST_IN_ALL, MOST_IN_FLOAT32 = 3e8, 1e11, 1e6

_counting_models: WeakKeyDictionary[Structure, Model] = WeakKeyDictionary()


def _with_counter(model: Model, counter: str) -> Model:
    declaration, structure = model.declaration(), model.structure
    intensities = [
        (call("abs", channel.rate) if may_be_negative(channel.rate, structure) else channel.rate)
        * (channel.size or ONE)
        for channel in random_parts(sized_channels(structure))
    ]
    declaration["variables"][counter], declaration["derivatives"][counter] = 1.0, total(intensities)
    return Model(**declaration)


@remembering
def check_event_budget(model: Model, knots: Knot, paths: int) -> None:
    """Raise an InputError if the total intensity, integrated along the ODE, predicts too many events."""
    if is_traced(model, knots) or is_compiling():
        return
    model = model.bind({title: np.mean(value) for title, value in model.varied.items()})
    counter = model.unused_name("events")
    if model.structure not in _counting_models:
        _counting_models[model.structure] = _with_counter(model, counter)
    counting = _counting_models[model.structure]
    counting = counting.bind({title: value for title, value in model.values.items() if title in counting.values})
    stepper = choose_stepper("ode", rtol=1e-3, max_steps=20_000).suited_to(counting)
    rows = np.arange(len(knots.time))
    expected = np.asarray(
        drive(Paths(stepper, Stream.from_key(0), rows, None, False, (), False), counting, knots).mean[counter]
    )
    events = np.max(expected[np.isfinite(expected)], initial=0)
    if events > MOST_PER_PATH or events * paths > MOST_IN_ALL:
        raise InputError(
            f"Gillespie's method would need about {events:.1e} events for each of {paths} path(s). At this scale "
            "use the method 'tau-leap' or 'sde', or a smaller noise.size. To run it all the same, set max_steps."
        )
    if real_type() == np.float32 and np.nanmax(np.diff(expected, prepend=0), initial=0) > MOST_IN_FLOAT32:
        raise InputError(
            "float32 cannot resolve the times of so many events. Call bioreactor_jax.configure(), or use 'tau-leap'."
        )
