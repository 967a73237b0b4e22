"""Neural networks that stand for unknown rates: their declaration and their evaluation."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from bioreactor_jax.errors import InputError, checked_table, located, unknown
from bioreactor_jax.model.expression import Expression, name
from bioreactor_jax.numerics.trees import is_traced

DEFAULT_HIDDEN = (8,)
MOST_WEIGHTS = 1000
# The default knee, as a fraction of an input's span. An input is read linearly below its knee and logarithmically above
# it, which suits saturating rate laws.
KNEE = 0.1
NEAR = 5.0  # A value within this many standard errors of its fitted value counts as unchanged.
_KEYS = ("inputs", "outputs", "hidden", "positive", "vanishing", "typical", "units", "description")
_WRITTEN = ("trained", "blend")  # Keys that the library writes, not the user.
SETTINGS = {"member": 0.0, "uncertain": 1.0}


class Learnt(NamedTuple):
    """The weights and scalings of a network. Member 0 is the best fit, and the others sample its uncertainty."""

    weights: Any  # (members, weights)
    origin: Any  # (inputs,)
    span: Any  # (inputs,)
    scale: Any  # (outputs,)
    ranges: Any  # (inputs, 2): the minimum and maximum along the training runs. It has no rows before training.
    values: dict[str, Any]  # (members,) for each ordinary value that was fitted along with it.

    @property
    def trained(self) -> bool:
        return len(self.ranges) > 0

    def goes_with(self, title: str, value: Any, member: Any = 0) -> bool:
        """Return whether a value still matches the one fitted along with this member, to within its uncertainty."""
        if is_traced(value, member, own := self.values[title]):
            return True
        own = np.asarray(own)
        return bool(
            np.all(
                np.abs(value - own[np.asarray(member).astype(int) % len(own)]) <= NEAR * own.std() + 1e-6 * abs(own[0])
            )
        )

    def moved(self, title: str, value: Any, before: Any, after: Any) -> Any:
        """Move a value that was fitted along with the network from member `before` to member `after`.

        It is scaled by the ratio of their values or, unless these have the same sign, shifted by their difference.
        """
        own, xp = self.values[title], jnp if is_traced(self, value, before, after) else np
        first, second = (xp.asarray(own)[xp.asarray(member).astype(np.int32) % len(own)] for member in (before, after))
        return xp.where(first * second > 0, value * second / xp.where(first == 0, 1, first), value + second - first)


@dataclasses.dataclass(frozen=True)
class Network:
    """A network's architecture. Its weights are a log knee per input, a log gain per output, and then the layers."""

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    hidden: tuple[int, ...]
    positive: tuple[bool, ...]
    vanishing: tuple[tuple[int, ...], ...]  # For each output, the inputs with which it goes to zero.
    blended: int = 0  # How many members' deviations from the best fit are added, each times an extra argument.

    @classmethod
    def of(cls, entry: Mapping[str, Any]) -> "Network":
        inputs, outputs = entry["inputs"], entry["outputs"]
        return cls(
            tuple(inputs),
            tuple(outputs),
            tuple(entry["hidden"]),
            tuple(title in entry.get("positive", ()) for title in outputs),
            tuple(tuple(map(inputs.index, entry.get("vanishing", {}).get(title, ()))) for title in outputs),
            len(entry.get("blend", ())),
        )

    @property
    def gains(self) -> slice:
        return slice(len(self.inputs), len(self.inputs) + len(self.outputs))

    @property
    def layers(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each layer, the indices of its matrix (out, in) and of its biases among the weights."""
        found, first = [], self.gains.stop
        for before, after in itertools.pairwise((len(self.inputs), *self.hidden, len(self.outputs))):
            places = np.arange(first, first := first + after * (before + 1))
            found.append((places[:-after].reshape(after, before), places[-after:]))
        return found

    @property
    def size(self) -> int:
        widths = (len(self.inputs), *self.hidden, len(self.outputs))
        return self.gains.stop + sum(after * (before + 1) for before, after in itertools.pairwise(widths))

    def constant(self, outputs: Sequence[float] | np.ndarray) -> Learnt:
        """Return weights that make the outputs these constants, apart from any `vanishing` factors."""
        weights, count = np.zeros((1, self.size)), len(self.inputs)
        weights[0, self.layers[-1][1]] = np.where(self.positive, np.log(np.e - 1), 1)
        return Learnt(weights, np.zeros(count), np.ones(count), np.asarray(outputs, float), np.zeros((0, 2)), {})

    def __call__(self, xp: ModuleType, learnt: Learnt, member: ArrayLike, *arguments: ArrayLike) -> Any:
        """Return the outputs, with shape (outputs, paths). `member` and each argument are scalars or one per path."""
        member, table = xp.asarray(member).astype(np.int32), xp.asarray(learnt.weights).T
        given = xp.stack(xp.broadcast_arrays(*arguments, member)[:-1]).astype(table.dtype)
        inputs, deviates = given[: len(self.inputs)], given[len(self.inputs) :]
        own = self._outputs(xp, learnt, _lifted(table[:, member], given.ndim), inputs)
        if not self.blended:
            return own
        each = self._outputs(xp, learnt, _lifted(table[:, : 1 + self.blended], given.ndim + 1, 2), inputs[:, None])
        blend = own + ((each[:, 1:] - each[:, :1]) * deviates).sum(1) / self.blended**0.5
        return xp.where(_lifted(np.array(self.positive), blend.ndim) & (blend < 0), 0, blend)

    def warped(self, xp: ModuleType, learnt: Learnt, weights: Any, inputs: Any) -> tuple[Any, Any]:
        """Return the inputs in units of their knees, and as the first layer reads them: -1 to 1 over their spans."""
        origin, span = (_lifted(_fixed(xp, part), inputs.ndim) for part in (learnt.origin, learnt.span))
        reach = xp.exp(-weights[: len(self.inputs)]) * (1 / KNEE)
        above = (inputs - origin) * (reach / span)
        return above, xp.arcsinh(above) * (2 / xp.arcsinh(reach)) - 1

    def _outputs(self, xp: ModuleType, learnt: Learnt, weights: Any, inputs: Any) -> Any:
        above, units = self.warped(xp, learnt, weights, inputs)
        for number, (places, biases) in enumerate(self.layers):
            matrix = weights[places[0, 0] : biases[0]].reshape(*places.shape, *weights.shape[1:])
            total = (matrix * (xp.tanh(units) if number else units)).sum(1)
            units = total * len(units) ** -0.5 + weights[biases[0] : biases[-1] + 1]
        if any(self.positive):
            units = xp.where(_lifted(np.array(self.positive), units.ndim), xp.logaddexp(units, 0), units)
        for place in sorted({place for places in self.vanishing for place in places}):
            fades = _lifted(np.array([place in places for places in self.vanishing]), units.ndim)
            units = units * xp.where(fades, above[place] / (1 + abs(above[place])), 1)
        return units * (xp.exp(weights[self.gains]) * _lifted(_fixed(xp, learnt.scale), units.ndim))


def _lifted(array: Any, axes: int, kept: int = 1) -> Any:
    """Insert new axes after the first `kept`, so that the array broadcasts against the paths."""
    return array.reshape(*array.shape[:kept], *[1] * (axes - array.ndim), *array.shape[kept:])


def _fixed(xp: ModuleType, array: Any) -> Any:
    return np.asarray(array) if xp is np else jax.lax.stop_gradient(array)


def output_entries(title: str, entry: Mapping[str, Any]) -> dict[str, dict]:
    """Return the outputs of a network as entries of [expressions]."""
    arguments = (title, f"{title}.member", *entry["inputs"], *entry.get("blend", ()))
    node = Expression("network", tuple(map(name, arguments)), Network.of(entry))
    return {
        output: {"formula": Expression("result", (node,), place), "unit": entry.get("units", {}).get(output, "")}
        for place, output in enumerate(entry["outputs"])
    }


def checked_entry(table: object) -> dict[str, Any]:
    """Check an entry of [networks], and return it with every short form written out."""
    entry = checked_table(table, (*_KEYS, *SETTINGS, *_WRITTEN))
    inputs, outputs = (_names(key, entry.get(key)) for key in ("inputs", "outputs"))
    hidden = entry.get("hidden", DEFAULT_HIDDEN)
    if not isinstance(hidden, list | tuple) or not all(type(width) is int and width > 0 for width in hidden):
        raise InputError(f"hidden lists the width of each hidden layer, such as [8] or [8, 8]; got {hidden!r}.")
    entry |= {"inputs": inputs, "outputs": outputs, "hidden": list(hidden)}
    for key, default in SETTINGS.items():
        entry[key] = float(given) if isinstance(given := entry.get(key, default), bool) else given
    if isinstance(positive := entry.pop("positive", False), bool):
        positive = outputs * positive
    if positive != []:
        entry["positive"] = _among("output", _names("positive", positive), outputs)
    for key in entry.keys() & {"vanishing", "typical", "units"}:
        with located(key):
            entry[key] = checked_table(entry[key], outputs)
    for output, names in entry.get("vanishing", {}).items():
        entry["vanishing"][output] = _among("input", _names("vanishing", names), inputs)
    for output, value in entry.get("typical", {}).items():
        lowest = 0 if output in entry.get("positive", ()) else -np.inf
        if isinstance(value, bool) or not isinstance(value, int | float) or not lowest < value < np.inf or not value:
            raise InputError(f"typical {output} must be a number {'above' if lowest == 0 else 'other than'} zero.")
    if not all(isinstance(text, str) for text in (*entry.get("units", {}).values(), entry.get("description", ""))):
        raise InputError("a unit or a description must be text.")
    if (size := Network.of(entry).size) > MOST_WEIGHTS:
        raise InputError(
            f"this network has {size:,} weights, and the limit is {MOST_WEIGHTS:,}. Make `hidden` smaller, or write a "
            "larger one as a Python function of the model's `weights`."
        )
    return {key: entry[key] for key in (*_KEYS, *SETTINGS, *_WRITTEN) if key in entry}


def _names(key: str, names: object) -> list[str]:
    names = [names] if isinstance(names, str) else names
    if not (isinstance(names, list | tuple) and names and all(isinstance(title, str) for title in names)):
        raise InputError(f'{key} must be a list of names, such as ["S", "X"]; got {names!r}.')
    if len(set(names)) < len(names):
        raise InputError(f"{key} names something twice.")
    return list(names)


def _among(kind: str, names: list[str], known: Sequence[str]) -> list[str]:
    for title in set(names).difference(known):
        raise unknown(kind, title, known)
    return names
