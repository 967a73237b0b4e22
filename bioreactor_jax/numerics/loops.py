"""Loops whose length is known only at run time, and which JAX can still differentiate in reverse mode.

A loop saves only its inputs for the derivative. The reverse pass runs it again, keeps some of its states in a store of
fixed size, and reverses each step from the state before it. Missing states are recomputed from the nearest stored one
(Griewank 1992), so memory does not grow with the number of steps.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.interpreters.partial_eval import dce_jaxpr
from jax.typing import ArrayLike

from bioreactor_jax.numerics.derivatives import derivative_only, is_real, may_reverse, scale_of
from bioreactor_jax.numerics.linear_maps import Arrays, linear_map
from bioreactor_jax.numerics.store import FEWEST_KEPT, Store
from bioreactor_jax.numerics.trees import PyTree, nan_where, real_type, select

T = TypeVar("T")

# The size of the probe tangent (see `adaptive_loop`), as a fraction of each input.
PROBE = 1e-2
# After this many steps, a probe that has almost decayed counts as zero. Otherwise a fast mode would keep steps short.
PATIENCE = 300
# The checkpoint name of a loop's result, for use in a `jax.checkpoint` policy.
RESULT = "result of a loop"


def while_loop(going: Callable[[T], ArrayLike], body: Callable[[T], T], first: T) -> T:
    return _loop(lambda: first, going, body) if may_reverse() else lax.while_loop(going, body, first)


def fori_loop(start: ArrayLike, stop: ArrayLike, body: Callable[[Array, T], T], first: T) -> T:
    if not may_reverse() or (isinstance(start, int) and isinstance(stop, int)):
        return lax.fori_loop(start, stop, body, first)
    numbered = (jnp.asarray(start, jnp.result_type(stop)), first)
    count = jnp.maximum(jnp.subtract(stop, start), 0).astype(np.int32)
    return _loop(lambda: numbered, lambda now: now[0] < stop, lambda now: (now[0] + 1, body(*now)), count=count)[1]


def scan_up_to(
    count: ArrayLike, body: Callable[[T, PyTree], tuple[T, PyTree]], first: T, items: PyTree
) -> tuple[T, PyTree]:
    """Run `lax.scan` over the first `count` items only; the outputs of the rest are zero. For forward mode only."""

    def item(index: ArrayLike) -> PyTree:
        return jax.tree.map(
            lambda leaf: lax.dynamic_index_in_dim(leaf, index, 0, False, allow_negative_indices=False), items
        )

    def step(index: Array, now: tuple[T, PyTree]) -> tuple[T, PyTree]:
        later, output = traced(now[0], item(index))
        write = functools.partial(lax.dynamic_update_index_in_dim, index=index, axis=0, allow_negative_indices=False)
        return later, jax.tree.map(write, now[1], output)

    traced, length = jax.jit(body, inline=True), len(jax.tree.leaves(items)[0])  # Traced once, for shapes and steps.
    first = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), first)
    form = traced.eval_shape(first, item(np.int32(0)))[1]
    blank = jax.tree.map(lambda leaf: jnp.zeros((length, *leaf.shape), leaf.dtype), form)
    return lax.fori_loop(np.int32(0), count, step, (first, blank))


def with_slopes_of(value: T, twin: Callable[[], T]) -> T:
    """Return `value` with the derivatives of `twin()`, which computes the same in loops that are cheaper to reverse."""
    if not may_reverse():
        return value
    return jax.tree.map(lambda leaf, other: lax.stop_gradient(leaf) + derivative_only(other), value, twin())


def adaptive_loop(
    begin: Callable[[], T], going: Callable[[T], Array], body: Callable[[T, T | None], T], *, probed: bool
) -> T:
    """Run a while loop whose `body` accepts or rejects its own steps.

    When a step is reversed, `body` is also given the state that followed, and reads its decision from that.

    A `probed` body controls the error of its derivatives too. A reverse pass carries no tangents, so its steps are
    chosen while carrying a probe: a tangent in an arbitrary direction, which excites every mode that a derivative
    could.
    """
    if not may_reverse():
        return lax.while_loop(going, lambda now: body(now, None), begin())
    return _loop(begin, going, lambda now: body(now, None), body, probed, count=-jnp.ones((), np.int32))


class _Loop(NamedTuple):
    """The functions of a loop. Each takes as its first argument all the values that any of them closed over."""

    begin: Callable[[Arrays], PyTree]
    going: Callable[[Arrays, PyTree], Array]
    body: Callable[[Arrays, PyTree], PyTree]
    replay: Callable[[Arrays, PyTree, PyTree], PyTree] | None
    probed: bool


def _loop(
    begin: Callable[[], T],
    going: Callable,
    body: Callable,
    replay: Callable | None = None,
    probed: bool = False,
    count: Array | None = None,
) -> T:
    found: dict[int, Array] = {}

    def lifted(function: Callable, *arguments: PyTree) -> tuple[Callable, PyTree]:
        traced, form = jax.make_jaxpr(function, return_shape=True)(*arguments)
        found.update({id(constant): constant for constant in traced.consts})
        # Drop dead code: what a replay leaves unused, such as the error estimate, may not be reversible.
        program = dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals), True)[0]
        places = [list(found).index(id(constant)) for constant in traced.consts]

        def run(inputs: Arrays, *given: PyTree) -> PyTree:
            results = jaxpr_as_fun(ClosedJaxpr(program, [inputs[place] for place in places]))(*jax.tree.leaves(given))
            return jax.tree.unflatten(jax.tree.structure(form), results)

        return run, form

    start, form = lifted(lambda: jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), begin()))
    repeat = replay and lifted(replay, form, form)[0]
    loop = _Loop(start, lifted(going, form)[0], lifted(body, form)[0], repeat, probed)
    return _counted(loop, list(map(jnp.asarray, found.values())), count)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _counted(loop: _Loop, inputs: Arrays, count: Array | None) -> tuple[PyTree, Array]:
    """Return the last state and the number of steps. If `count` is given, a reverse pass needs neither."""
    first = (loop.begin(inputs), jnp.int32(0))
    last, count = lax.while_loop(
        lambda now: loop.going(inputs, now[0]), lambda now: (loop.body(inputs, now[0]), now[1] + 1), first
    )
    return _batched_as(inputs, last), count


def _batched_as(inputs: Arrays, tree: T) -> T:
    """Return `tree`, with real leaves that `vmap` treats as depending on all `inputs`. XLA removes the dependence.

    JAX batches a function before it has seen the derivative that was defined for it. So a result that is the same for
    the whole batch must not have a derivative that differs.
    """
    flags = [
        array.ravel()[0] == 0
        for array in inputs
        if array.size and not jax.dtypes.issubdtype(array.dtype, jax.dtypes.extended)
    ]
    never = functools.reduce(jnp.logical_and, flags, jnp.zeros((), bool))
    return jax.tree.map(lambda leaf: jnp.where(never, 0, leaf) if is_real(leaf) else leaf, tree)


def _moved(values: Arrays, slopes: list) -> list[int]:
    return [
        index for index, slope in enumerate(slopes) if not isinstance(slope, SymbolicZero) and is_real(values[index])
    ]


@functools.partial(_counted.defjvp, symbolic_zeros=True)
def _counted_slopes(loop: _Loop, primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    (inputs, given), slopes = primals, tangents[0]
    moved = _moved(inputs, slopes)
    result = last, count = jax.tree.map(lambda leaf: checkpoint_name(leaf, RESULT), _counted(loop, *primals))
    maps = functools.partial(_pushed, loop, moved), functools.partial(_pulled, loop, moved)
    found = iter(
        linear_map(
            *maps, [*inputs, count if given is None else given], [slopes[index] for index in moved], _reals(last)
        )
    )
    return result, jax.tree.map(
        lambda leaf: next(found) if is_real(leaf) else np.zeros(leaf.shape, jax.dtypes.float0), result
    )


def _reals(tree: PyTree) -> Arrays:
    return list(filter(is_real, jax.tree.leaves(tree)))


def _of_reals(function: Callable, inputs: Arrays, moved: list[int], *states: PyTree) -> tuple[Callable, tuple]:
    """Restrict `function` to its differentiable arguments, and return it together with those arguments.

    The restricted function returns the real leaves of the result, and then the whole result.
    """

    def reduced(moved_inputs: Arrays, reals: Arrays) -> tuple[Arrays, PyTree]:
        replaced, others = dict(zip(moved, moved_inputs, strict=True)), iter(reals)
        first = jax.tree.map(lambda leaf: next(others) if is_real(leaf) else leaf, states[:1])
        result = function([replaced.get(index, value) for index, value in enumerate(inputs)], *first, *states[1:])
        return _reals(result), result

    return reduced, ([inputs[index] for index in moved], _reals(states[:1]))


def _with_tangents(loop: _Loop, inputs: Arrays, moved: list[int], direction: Arrays) -> tuple[Callable, ...]:
    """The loop's `begin` and `body` for a state that is paired with its derivative along `direction`."""

    def along(function: Callable, slopes: Arrays, *state: PyTree) -> tuple[PyTree, Arrays]:
        _, slopes, result = jax.jvp(*_of_reals(function, inputs, moved, *state), (direction, slopes), has_aux=True)
        return result, slopes

    return lambda: along(loop.begin, []), lambda now: along(loop.body, now[1], now[0])


def _pushed(loop: _Loop, moved: list[int], point: Arrays, direction: Arrays) -> Arrays:
    inputs, size = point[:-1], jnp.ones(())
    if loop.probed and moved:  # Scale the tangent to the inputs' own size, so that the body can judge its error.
        shares = [
            jnp.max(jnp.abs(tangent) / scale_of(inputs[i]), initial=0)
            for i, tangent in zip(moved, direction, strict=True)
        ]
        size = scale_of(functools.reduce(jnp.maximum, shares))
    begin, body = _with_tangents(loop, inputs, moved, [(tangent / size).astype(tangent.dtype) for tangent in direction])
    slopes = _loop(begin, lambda now: loop.going(inputs, now[0]), body)[1]
    return [(slope * size).astype(slope.dtype) for slope in slopes]


def _probe(values: Arrays) -> Arrays:
    generator = np.random.default_rng(0)
    shares = [
        generator.uniform(0.5, 1, value.shape) * generator.choice([-PROBE, PROBE], value.shape) for value in values
    ]
    return [scale_of(value) * share.astype(value.dtype) for value, share in zip(values, shares, strict=True)]


class _Sweep(NamedTuple):
    store: Store
    end: Array  # Steps from this one on are already reversed. Negative until the number of steps is known.
    later: PyTree  # The state at `end`, if the body needs it for a replay.
    adjoint: Arrays
    gradient: Arrays


def _pulled(loop: _Loop, moved: list[int], point: Arrays, adjoint: Arrays) -> Arrays:
    border = len(point)

    def sweep(repeat: Callable, arrays: Arrays) -> Arrays:
        return _swept(loop, moved, arrays[:border], arrays[border:], repeat)

    return _reversible_on_demand(sweep, [*point, *adjoint])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _reversible_on_demand(function: Callable, arrays: Arrays) -> Arrays:
    """Call `function(while loop, arrays)`. The loop is JAX's own, unless a second derivative has to reverse it."""
    return _batched_as(arrays, function(lax.while_loop, arrays))


@functools.partial(_reversible_on_demand.defjvp, symbolic_zeros=True)
def _on_demand_slopes(function: Callable, primals: tuple, tangents: tuple) -> tuple[Arrays, Arrays]:
    moved, result = _moved(*primals, *tangents), _reversible_on_demand(function, *primals)

    def pushed(point: Arrays, direction: Arrays) -> Arrays:
        reduced = _of_reals(functools.partial(function, lax.while_loop), point, moved)
        return jax.jvp(*reduced, (direction, []), has_aux=True)[1]

    def pulled(point: Arrays, adjoint: Arrays) -> Arrays:
        reduced, arguments = _of_reals(functools.partial(function, while_loop), point, moved)
        return jax.vjp(reduced, *arguments, has_aux=True)[1](adjoint)[0]

    return result, linear_map(pushed, pulled, primals[0], [tangents[0][index] for index in moved], result)


def _without(flags: Arrays, arrays: Arrays) -> Arrays:
    return [jnp.where(flag, 0, array) for flag, array in zip(flags, arrays, strict=True)]


def _swept(loop: _Loop, moved: list[int], point: Arrays, adjoint: Arrays, while_loop: Callable) -> Arrays:
    *inputs, count = point
    values, open_ended = [inputs[index] for index in moved], loop.replay is not None
    plain: tuple[Callable, ...] = (lambda: (loop.begin(inputs), [])), (lambda now: (loop.body(inputs, now[0]), []))
    begin, body = _with_tangents(loop, inputs, moved, _probe(values)) if loop.probed else plain
    first = begin()

    def spent(pair: tuple[PyTree, Any], number: Array) -> Arrays:
        """Flag values that are zero and whose probe has decayed, as for a species that has run out.

        The steps may be too long for that mode, so its adjoint, which no longer matters, could overflow.
        """
        share = jnp.where(number > PATIENCE, jnp.finfo(real_type()).eps ** 0.5, 0)
        triples = zip(_reals(pair[0]), pair[1], first[1], strict=True)
        return [
            (value == 0) & (start != 0) & (jnp.abs(probe) <= share * jnp.abs(start)) for value, probe, start in triples
        ]

    def advanced(sweep: _Sweep) -> _Sweep:
        """Run forward until the store's top holds the state before the next step to be reversed."""
        (state, start), searching = sweep.store.last(), sweep.end < 0
        spacing, size = sweep.store.spacing(sweep.end - start), len(sweep.store.numbers)

        def going(now: tuple[PyTree, Array, Store]) -> Array:
            short = now[1] < sweep.end - 1
            return jnp.where(searching, loop.going(inputs, now[0][0]), short) if open_ended else short

        def step(now: tuple[PyTree, Array, Store]) -> tuple[PyTree, Array, Store]:
            state, number, store = body(now[0]), now[1] + 1, now[2]
            state = (state[0], _without(spent(state, number), state[1])) if loop.probed else state
            gap = number - store.last()[1]
            wanted = (number == sweep.end - 1) | ((gap == spacing) & (store.free > 1))
            if open_ended:  # While the number of steps is unknown, states are stored ever further apart.
                wanted = jnp.where(
                    searching, (store.top < size // 2) | ((4 * gap > number) & (store.free > size // 4)), wanted
                )
            return state, number, store.pushed(state, number, wanted)

        state, number, store = while_loop(going, step, (state, start, sweep.store))
        if not open_ended:
            return sweep._replace(store=store)
        store = store._replace(top=store.top - (searching & (store.last()[1] == number) & (number > 0)))
        end, later = select(searching, (number, state), (sweep.end, sweep.later))
        # The recomputed steps may fail even though the original ones did not.
        pairs = zip(_reals(state[0]), adjoint, strict=True)
        lost = searching & jnp.stack([(jnp.isnan(value) & (weight != 0)).any() for value, weight in pairs]).any()
        return sweep._replace(store=store, end=end, later=later, gradient=nan_where(lost, sweep.gradient))

    def reversed_step(sweep: _Sweep) -> _Sweep:
        pair, later = sweep.store.last()[0], [sweep.later[0]] if open_ended else []
        adjoint = _without(spent(sweep.later, sweep.end), sweep.adjoint) if loop.probed else sweep.adjoint
        function, arguments = _of_reals(loop.replay or loop.body, inputs, moved, pair[0], *later)
        gained, adjoint = jax.vjp(function, *arguments, has_aux=True)[1](adjoint)
        store = sweep.store._replace(top=jnp.maximum(sweep.store.top - 1, 0))
        gradient = list(map(jnp.add, sweep.gradient, gained))
        return _Sweep(store, sweep.end - 1, pair if open_ended else None, adjoint, gradient)

    def a_pass(sweep: _Sweep) -> _Sweep:
        return while_loop(lambda now: now.store.last()[1] == now.end - 1, reversed_step, advanced(sweep))

    store, zeros = Store.of(first, FEWEST_KEPT * (3 if open_ended else 1)), list(map(jnp.zeros_like, values))
    sweep = _Sweep(store, count, first if open_ended else None, adjoint, zeros)
    sweep = while_loop(lambda now: now.end != 0, a_pass, sweep)
    function, arguments = _of_reals(loop.begin, inputs, moved)
    return list(map(jnp.add, sweep.gradient, jax.vjp(function, *arguments, has_aux=True)[1](sweep.adjoint)[0]))
