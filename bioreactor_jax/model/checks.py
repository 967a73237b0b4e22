"""Refuse impossible numbers before anything is compiled."""

import functools
from collections.abc import Callable

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bioreactor_jax.errors import InputError
from bioreactor_jax.model import dynamics
from bioreactor_jax.model.algebraic import root_node
from bioreactor_jax.model.declaration import FLOWS, VOLUME, slots
from bioreactor_jax.model.equations import Equations
from bioreactor_jax.model.expression import TIME, Expression
from bioreactor_jax.model.functions import LAWS
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.scope import Scope
from bioreactor_jax.numerics.trees import is_traced, remembering

_NOT_NEGATIVE = ("sd", "spread", "relative_sd", "bias_sd", "bias_initial_sd", "washout", "rate", "delay", *FLOWS)
_POSITIVE = ("size", "inflow_size", "outflow_size", "lag", "bias_time", "degrees_of_freedom")


def batch_size(model: Model) -> int | None:
    """Return the common length of the model's arrays (one value per path), or None if it has only scalars."""
    sizes = {title: len(value) for title, value in model.varied.items()}
    for function in model.structure.functions:
        for title in function.names:
            if title in sizes and function.reduces(title, sizes[title]):
                raise InputError(
                    f"a function makes one number of the array {title}, but an array among the parameters gives a "
                    "value for each path. Move it to `weights`."
                )
    if len(set(sizes.values())) > 1:
        listed = ", ".join(f"{title} has {size}" for title, size in sizes.items())
        raise InputError(f"arrays in a model give a value for each path, so their lengths must agree: {listed}.")
    return next(iter(sizes.values()), None)


def check_single(model: Model, task: str) -> None:
    if batch_size(model) is not None:
        title = next(iter(model.varied))
        raise InputError(f"{task} takes one value of each parameter, but {title} is an array. Use jax.vmap.")


@remembering
def check_start(model: Model) -> None:
    """Check the model at its initial state. Traced numbers cannot be checked, and show up in a status instead."""
    if is_traced(model):
        return
    batch_size(model)
    structure = model.structure
    with np.errstate(all="ignore"):
        for title in structure.networks:
            for key, count in ((f"{title}.member", len(model[title].weights)), (f"{title}.uncertain", 2)):
                among = functools.partial(np.isin, test_elements=np.arange(count))
                _require(key, model.values.get(key, np.nan), among, f"a whole number from 0 to {count - 1}")
        state = dynamics.initial_state(model, xp=np)
        if is_traced(state):
            return
        scope = dynamics.evaluate(model, state, 0.0, np)
        for title in structure.algebraic:
            _check_root(title, structure.definitions[title], scope)
        for title, value, signed in zip(model.states, state, structure.signed, strict=True):
            _require(f"{title}.initial", value, np.isfinite, "finite")
            if title == VOLUME and "volume" in structure.declaration["reactor"]:
                _require("the volume (V.initial)", value, lambda v: v > 0, "above zero")
            elif not signed:
                _require(f"{title}.initial", value, lambda v: v >= 0, "zero or more, unless it is `signed = true`")
        _check_settings(model, scope)
        for node in structure.reachable(structure.motion()):
            _check_law(node, scope)
        for channel in structure.channels:
            _check_finite(f"the rate of {channel.name}", channel.rate, scope)
            for _, amount in channel.jump:
                _check_finite(f"a coefficient of {channel.name}", amount, scope)
        for title, drift, diffusion in zip(model.states, structure.extra_drift, structure.diffusion, strict=True):
            _check_finite(f"the derivative of {title}", drift, scope)
            _check_finite(f"the diffusion of {title}", diffusion, scope)


def check_flows(model: Model, times: Array | np.ndarray) -> None:
    """Refuse a flow that is a formula in time and turns negative. The inputs may hold a value for each time."""
    structure = model.structure
    if is_traced(model, times):
        return
    flows = {f"reactor.{key}" for key in FLOWS} | {f"feeds.{feed}.rate" for feed in structure.feed_contents}
    for title in sorted((structure.timed - structure.moving) & flows):
        with np.errstate(all="ignore"):
            flow = dynamics.scope_of(model, {TIME: times}, np)[title]
        if not is_traced(flow) and np.any(negative := np.asarray(flow) < -1e-12 * np.max(np.abs(flow))):
            raise InputError(f"{title} is negative at t = {times[negative.argmax()]:g}. Write it as max(..., 0).")


def _require(label: str, value: ArrayLike, test: Callable, demand: str) -> None:
    if not is_traced(value) and not np.all(passed := test(np.asarray(value))):
        raise InputError(f"{label} must be {demand}; it is {np.asarray(value)[~passed].flat[0]:g}.")


def _check_settings(model: Model, scope: Scope) -> None:
    signed = dict(zip(model.states, model.structure.signed, strict=True))
    for title, table, key in slots(model.structure.declaration):
        if key not in table or title.startswith("noise.diffusion."):
            continue
        label = f"{title} = {table[key]}" if isinstance(table[key], str) else title
        if title.startswith("feeds.") and title.endswith(f".contains.{key}"):
            _require(label, scope[title], lambda v, free=signed[key]: free | (v >= 0), "zero or more")
        elif key == "retained":
            _require(label, scope[title], lambda v: (v >= 0) & (v <= 1), "a share between 0 and 1")
        elif key in _POSITIVE or ".sizes." in title:
            _require(label, scope[title], lambda v: v > 0, "above zero")
        elif key in _NOT_NEGATIVE or (key == "feed" and not signed[title.removesuffix(".feed")]):
            _require(label, scope[title], lambda v: v >= 0, "zero or more")


def root_counts(node: Expression, scope: Scope) -> np.ndarray | None:
    """Count the roots for each path: 0, 1, or 2 for several. Return None if an input is traced or not finite."""
    if not isinstance(equations := node.value, Equations) or is_traced(values := scope.rows(node.arguments)):
        return None
    counts = equations.solutions(*values)
    return counts if not is_traced(counts) and np.isfinite(sum(values[3 * len(equations.zeros) :])).all() else None


def _check_root(title: str, definition: Expression, scope: Scope) -> None:
    if (counts := root_counts(root_node(definition), scope)) is None or np.all(counts == 1):
        return
    path, where = np.argmax(counts != 1), "within the bounds, together with the variables that it reads"
    if definition.operator == "root":
        low, high = (np.broadcast_to(scope(end), counts.shape).flat[path] for end in definition.arguments[:2])
        where = f"between {low:g} and {high:g}"
    if counts.flat[path]:
        raise InputError(
            f"[algebraic] {title} has several roots {where}, at the start, or a root and a pole. Narrow its bounds."
        )
    raise InputError(f"[algebraic] {title} has no root {where}, at the start. Check its equation, or widen its bounds.")


def _check_law(node: Expression, scope: Scope) -> None:
    if law := LAWS.get(node.operator):
        for role, argument in zip(law.arguments, node.arguments, strict=True):
            if role in law.constants:
                label = f"{' and '.join(sorted(argument.names)) or role}, as {role} of {node.operator}(),"
                _require(label, scope(argument), lambda v: v >= 0, "zero or more")


def _check_finite(label: str, formula: Expression, scope: Scope) -> None:
    value = scope(formula)
    if not is_traced(value) and not np.isfinite(value).all():
        used = ", ".join(f"{title} = {scope[title]}" for title in sorted(formula.names))
        raise InputError(f"{label} is not finite at the start, where {used or 'it is a constant'}.")
