"""The model as a pytree: a static structure, with its numbers as the leaves."""

from collections.abc import Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bioreactor_jax.errors import InputError, checked_table, located, unknown
from bioreactor_jax.model.declaration import Declaration, check_names, normalise, slots, state_entries
from bioreactor_jax.model.expression import Expression
from bioreactor_jax.model.learnt import checked_learnt, is_fresh, learnt_from
from bioreactor_jax.model.networks import output_entries
from bioreactor_jax.model.structure import NUMBER, Structure
from bioreactor_jax.model.values import Pack, Values
from bioreactor_jax.numerics.shared import Shared, is_shared
from bioreactor_jax.numerics.trees import PyTree, as_real, is_traced
from bioreactor_jax.views import html_of

Table = Mapping[str, Any] | None
MOST_LOOSE = 32


@jax.tree_util.register_pytree_with_keys_class
class Model:
    """A reactor, written as a reaction scheme. The arguments are the tables of a model file.

    Wherever a formula can stand, so can a JAX function whose arguments are named after what it reads, such as
    `lambda S, X, mu_max, Ks: mu_max * S / (Ks + S) * X`. A model is an immutable pytree whose leaves are its numbers.
    `weights` names pytrees that those functions read whole. `networks` declares unknown rates, which `fit` can learn.

    Examples
    --------
    >>> model = Model(
    ...     species={"X": 0.1, "S": 10},
    ...     parameters={"mu_max": 0.4, "Ks": 0.5, "k": 2},
    ...     reactions={"growth": {"equation": "k S -> X", "rate": "monod(S, mu_max, Ks) * X"}},
    ... )
    >>> float(model.set(mu_max=0.5)["mu_max"])
    0.5
    """

    structure: Structure
    loose: dict[str, Any]
    packs: tuple[Pack, ...] = ()

    def __init__(
        self,
        *,
        species: Table = None,
        variables: Table = None,
        parameters: Table = None,
        inputs: Table = None,
        expressions: Table = None,
        reactions: Table = None,
        transfers: Table = None,
        derivatives: Table = None,
        events: Table = None,
        reactor: Table = None,
        noise: Table = None,
        sensors: Table = None,
        start: Table = None,
        name: str = "",
        description: str = "",
        time_unit: str = "",
        solver: str = "",
        weights: Table = None,
        feeds: Table = None,
        networks: Table = None,
        algebraic: Table = None,
    ) -> None:
        given = {key: value for key, value in locals().items() if key not in ("self", "weights") and value is not None}
        declaration = normalise(given)
        self.loose = {}
        for title, table, key in slots(declaration):
            if key in table and not is_formula(table[key]):
                self.loose[title], table[key] = checked_number(title, table[key]), NUMBER
                if key in ("value", "initial") and "spread" in table and not is_traced(self.loose[title]):
                    table.setdefault(
                        "bounds", _bounds_of_sign(self.loose[title], key == "value" or table.get("signed"))
                    )
        with located("weights"):
            shared = {title: checked_weights(title, pytree) for title, pytree in checked_table(weights or {}).items()}
        if shared:
            check_names(declaration | {"weights": shared})
        for title, entry in declaration.get("networks", {}).items():
            with located(f"[networks] {title}"):
                shared[title] = Shared.of(learnt_from(entry), as_real)  # In NumPy, so that JAX is not initialised.
            entry.pop("trained", None)
            declaration["expressions"] |= output_entries(title, entry)
        if shared:
            declaration["weights"] = {title: value.layout for title, value in shared.items()}
        self.structure = Structure(declaration)
        self.loose |= shared | self.structure.closures

    @property
    def values(self) -> Mapping[str, Any]:
        return Values(self.loose, self.packs) if self.packs else self.loose

    @property
    def varied(self) -> dict[str, Array]:
        """The values that differ between paths."""
        return {title: value for title, value in self.loose.items() if np.ndim(value)}

    def packed(self) -> "Model":
        """A copy with the scalars of a large model packed into arrays, to save stacking them at each use."""
        if self.packs or not self.structure.large:
            return self
        numbers = {
            title: value
            for title, value in self.loose.items()
            if not (is_shared(value) or np.ndim(value) or "switch." in title)
        }
        known = {title: value for title, value in numbers.items() if not is_traced(value)}
        traced = {title: value for title, value in numbers.items() if title not in known}
        # A few traced numbers stay unpacked, so that differentiating with respect to them alone stays cheap.
        packs = [Pack(np.array(jax.device_get(list(known.values())), float), tuple(known))] if known else []
        packs += [Pack(jnp.stack(list(traced.values())), tuple(traced))] if len(traced) > MOST_LOOSE else []
        taken = {title for pack in packs for title in pack.names}
        return self._assemble(
            self.structure, {key: value for key, value in self.loose.items() if key not in taken}, tuple(packs)
        )

    @property
    def name(self) -> str:
        return self.structure.declaration["name"]

    @property
    def time_unit(self) -> str:
        return self.structure.declaration["time_unit"]

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the species, of the volume in a fed-batch, and of the variables."""
        return self.structure.states

    @property
    def sensors(self) -> tuple[str, ...]:
        return tuple(sensor.name for sensor in self.structure.sensors)

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(self.structure.declaration["inputs"])

    def unit(self, name: str) -> str:
        """The unit given for a species, parameter, input, expression or sensor, or an empty text."""
        declaration = self.structure.declaration
        title = name.removesuffix(".initial")
        for section in (
            state_entries(declaration),
            *map(declaration.get, ("parameters", "inputs", "expressions", "algebraic")),
        ):
            if section and title in section:
                return section[title].get("unit", "")
        sensor = name if name in declaration["sensors"] else name.removesuffix("_bias").removesuffix("_lagged")
        return self.sensor_unit(sensor) if sensor in declaration["sensors"] else ""

    def sensor_unit(self, name: str) -> str:
        """The unit of a sensor, which may share its name with a species in another unit."""
        entry = self.structure.declaration["sensors"][name]
        measured = entry.get("measures", name)
        return entry.get("unit") or (self.unit(measured) if measured in self.structure.quantities else "")

    def __getitem__(self, name: str) -> Any:
        """The number or the formula that is set under `name`."""
        if name in self.structure.weights:
            return self.values[name].unpacked()
        title = self.resolve(name)
        if title in self.values:
            return self.values[title]
        return next(table.get(key) for slot, table, key in slots(self.structure.declaration) if slot == title)

    def resolve(self, name: str) -> str:
        """The full name of a setting: `gas.sd` is short for `sensors.gas.sd` unless `gas` is a species."""
        if name in self.structure.networks:
            raise InputError(f"'{name}' is a network, and a single value is needed here. A plain `fit` trains it.")
        if name in self.structure.weights:
            raise InputError(f"'{name}' is among the weights. Train it with the gradient of `log_likelihood`.")
        if name in self.values:
            return name
        known = [title for title, _, _ in slots(self.structure.declaration)]
        for title in (name, f"sensors.{name}", f"reactions.{name}", f"transfers.{name}", f"feeds.{name}"):
            if title in known:
                return title
        if name in self.states:
            raise InputError(f"'{name}' is a state. Its starting value is called '{name}.initial'.")
        for title in (title for title, network in self.structure.networks.items() if name in network.outputs):
            raise InputError(f"'{name}' is an output of the network '{title}'. To train it, free '{title}'.")
        if name in self.structure.algebraic:
            raise InputError(
                f"'{name}' is an algebraic variable, which follows from its equation. Name a value in that."
            )
        if name in self.structure.quantities:
            raise InputError(f"'{name}' is an expression, computed from other values. Name one of those.")
        raise unknown("parameter or setting", name, dict.fromkeys([*self.values, *known]))

    def set(self, changes: Table = None, /, **more: Any) -> "Model":
        """A copy with other values, as in `model.set({"X.initial": 2}, D=0.3)`.

        A value is a number, an array with a number for each path of an ensemble, or a formula.
        New numbers reuse compiled code; a formula changes the structure.
        """
        given, layouts = {**(changes or {}), **more}, self.structure.weights
        shared = {}
        for title in given.keys() & self.structure.networks:
            with located(title):
                shared[title] = Shared.of(checked_learnt(self.structure.networks[title], given.pop(title)), as_real)
        shared |= {title: checked_weights(title, given.pop(title)) for title in layouts if title in given}
        changed = {self.resolve(name): value for name, value in given.items()}
        changed = self._along_with_members(changed) | changed
        alike = all(value.layout == layouts[title] for title, value in shared.items())
        if alike and all(title in self.values and not is_formula(value) for title, value in changed.items()):
            return self.bind({title: checked_number(title, value) for title, value in changed.items()} | shared)
        declaration = self.bind(shared).declaration()
        for title, table, key in slots(declaration):
            if title in changed:
                table[key] = changed[title]
        return Model(**declaration)

    def _along_with_members(self, changed: Mapping[str, Any]) -> dict[str, Any]:
        """Return the values that change with a network's member, since they were fitted along with its weights."""
        found = {}
        for title in self.structure.networks:
            if (key := f"{title}.member") in changed and key in self.values and not is_formula(changed[key]):
                learnt, before, after = self[title], self.values[key], checked_number(key, changed[key])
                for name in learnt.values.keys() & self.values.keys() - changed.keys():
                    alike = len({np.shape(own) for own in (self.values[name], before, after)} - {()}) < 2
                    if alike and learnt.goes_with(name, self.values[name], before):
                        found[name] = learnt.moved(name, self.values[name], before, after)
        return found

    def declaration(self) -> Declaration:
        """The arguments that build this model again: edit them to make a variant."""
        tables, networks = self.structure.declaration, self.structure.networks
        outputs = {title for network in networks.values() for title in network.outputs}
        written = {title: entry for title, entry in tables["expressions"].items() if title not in outputs}
        declaration = normalise({key: tables[key] for key in tables if key != "weights"} | {"expressions": written})
        for title in self.structure.weights:
            if title not in networks:
                declaration.setdefault("weights", {})[title] = self[title]
            elif not is_fresh(declaration["networks"][title], self[title]):
                declaration["networks"][title]["trained"] = self[title]
        for title, table, key in slots(declaration):
            if table.get(key) is NUMBER:
                table[key] = self.values[title]
        return declaration

    def up_to_date(self) -> "Model":
        """The model with its Python functions traced again, in case the values that they close over have changed."""
        if (structure := self.structure.up_to_date()) is self.structure:
            return self
        kept = {title: value for title, value in self.values.items() if title not in self.structure.closures}
        return self._assemble(structure, kept | structure.closures)

    def for_random_paths(self) -> "Model":
        return self._assemble(self.structure.for_random_paths, self.loose, self.packs)

    def unused_name(self, stem: str) -> str:
        """`stem`, lengthened until nothing in the model has that name."""
        taken = {*self.states, *self.structure.sources, *self.structure.definitions, *self.structure.weights}
        while stem in taken:
            stem += "_"
        return stem

    def bind(self, values: Mapping[str, Any]) -> "Model":
        """Like `set`, for use in compiled code: it takes full names and numbers only, and checks nothing."""
        return self._assemble(self.structure, {**self.loose, **values}, self.packs)

    @classmethod
    def _assemble(cls, structure: Structure, loose: dict[str, Any], packs: tuple[Pack, ...] = ()) -> "Model":
        model = object.__new__(cls)
        model.structure, model.loose, model.packs = structure, loose, packs
        return model

    def tree_flatten_with_keys(self) -> tuple[list, tuple]:
        children = [(jax.tree_util.DictKey(title), value) for title, value in self.loose.items()]
        packs = [(jax.tree_util.SequenceKey(number), pack) for number, pack in enumerate(self.packs)]
        return children + packs, (self.structure, tuple(self.loose))

    def tree_flatten(self) -> tuple[list, tuple]:
        return [*self.loose.values(), *self.packs], (self.structure, tuple(self.loose))

    @classmethod
    def tree_unflatten(cls, static: tuple, leaves: list) -> "Model":
        return cls._assemble(static[0], dict(zip(static[1], leaves, strict=False)), tuple(leaves[len(static[1]) :]))

    def _repr_html_(self) -> str:
        return html_of(self)

    def __repr__(self) -> str:
        lines = [f"Model {self.name!r} with the states {', '.join(self.states)}"]
        declaration = self.structure.declaration
        for title, entry in (*declaration["reactions"].items(), *declaration["transfers"].items()):
            lines.append(f"  {title}: {entry['equation']}   at   {entry['rate']}")
        lines.append("  " + ", ".join(f"{title} = {self[title]}" for title in self.structure.sources))
        return "\n".join(lines).rstrip()


def _bounds_of_sign(value: np.ndarray, signed: bool | None) -> list[float]:
    """Return default bounds for a value with a spread, from its sign.

    Bounds decide whether a spread is logarithmic. Fixing them here keeps a later value from changing that.
    """
    return [0.0 if np.all(value > 0) or not signed else -np.inf, 0.0 if np.all(value < 0) else np.inf]


def is_formula(value: object) -> bool:
    return isinstance(value, str | Expression) or callable(value)


def checked_weights(title: str, pytree: PyTree) -> Shared:
    shared = Shared.of(pytree)
    if not all(isinstance(leaf, Hashable) for _, leaf in shared.layout.fixed):
        raise InputError(f"{title} holds something that is neither an array nor hashable. Register it as a pytree.")
    if not shared.arrays:
        raise InputError(f"{title} holds no array. Write its numbers as floats, within a pytree.")
    known = [array for array in shared.arrays if not is_traced(array) and jnp.issubdtype(array.dtype, jnp.floating)]
    if not all(np.isfinite(array).all() for array in known):
        raise InputError(f"{title} must be finite.")
    return shared


def checked_number(title: str, value: Any) -> Any:
    """Return the value as a finite scalar or vector, or raise InputError."""
    try:
        if isinstance(value, bool) or value is None:
            raise TypeError
        array = as_real(value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{title} must be a number or a formula, got {value!r}.") from None
    if array.ndim > 1 or array.size == 0:
        raise InputError(
            f"{title} must be one number, or one for each path; got the shape {array.shape}. "
            "Arrays of one model belong in `weights`."
        )
    if not is_traced(array) and not np.isfinite(array).all():
        raise InputError(f"{title} must be finite, got {value!r}.")
    return array
