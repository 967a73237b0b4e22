"""Convert the weights of a trained network to and from a table of a model file."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from bioreactor_jax.errors import InputError, checked_table
from bioreactor_jax.model.networks import Learnt, Network
from bioreactor_jax.numerics.trees import is_traced

FORMAT = 1
_REMEDY = "Restore the file, or delete the table `trained` and train the network again."


def learnt_from(entry: Mapping[str, Any]) -> Learnt:
    """Return the weights for a network's entry. Before training, each output is its `typical` value, or zero."""
    network, trained = Network.of(entry), entry.get("trained")
    if trained is None:
        return network.constant([entry.get("typical", {}).get(title, 0) for title in network.outputs])
    if isinstance(trained, Learnt):
        return checked_learnt(network, trained)
    table = checked_table(trained, ("format", "checksum", *Learnt._fields))
    if table.get("format") != FORMAT:
        raise InputError(f"the weights have format {table.get('format')!r}, and this version reads {FORMAT}.")
    arrays = {key: _array(key, table.get(key)) for key in Learnt._fields if key != "values"}
    arrays["ranges"] = arrays["ranges"] if arrays["ranges"].size else np.zeros((0, 2))
    values = {title: _array(title, own) for title, own in checked_table(table.get("values", {})).items()}
    learnt = checked_learnt(network, Learnt(**arrays, values=values))
    if "checksum" in table and table["checksum"] != _checksum(network, learnt):
        raise InputError(
            "the weights are damaged, or the network was edited after its training: the checksum does not match. "
            f"{_REMEDY} If you only renamed something, delete the `checksum`."
        )
    return learnt


def is_fresh(entry: Mapping[str, Any], learnt: Learnt) -> bool:
    """Return whether these are the entry's untrained default weights, which need not be stored."""
    pairs = zip(learnt[:4], learnt_from(entry)[:4], strict=True)
    return not (learnt.trained or is_traced(learnt)) and all(np.allclose(own, fresh, 1e-6, 0) for own, fresh in pairs)


def table_of(network: Network, learnt: Learnt) -> dict[str, Any]:
    learnt = jax.tree.map(lambda leaf: np.asarray(leaf, float), learnt)
    lists = jax.tree.map(np.ndarray.tolist, learnt._asdict())
    return {"format": FORMAT, "checksum": _checksum(network, learnt)} | {key: lists[key] for key in sorted(lists)}


def checked_learnt(network: Network, learnt: object) -> Learnt:
    if not isinstance(learnt, Learnt):
        raise InputError("a network takes only numbers of the form that `model[name]` gives.")
    members, inputs = (*np.shape(learnt.weights), 0)[0] or 1, len(network.inputs)
    shapes = {"weights": (members, network.size), "origin": (inputs,), "span": (inputs,)}
    shapes |= {"scale": (len(network.outputs),), "ranges": (inputs * bool(np.size(learnt.ranges)), 2)}
    found = [(key, getattr(learnt, key), shape) for key, shape in shapes.items()]
    for key, array, shape in (*found, *((title, own, (members,)) for title, own in learnt.values.items())):
        if np.shape(array) != shape:
            raise InputError(
                "the weights are damaged, or belong to another network: its inputs, outputs and hidden layers need "
                f"`{key}` of the shape {shape}, not {np.shape(array)}. {_REMEDY}"
            )
        if not is_traced(array) and not np.all(np.isfinite(array) & ((key != "span") | (array > 0))):
            raise InputError(f"the weights are damaged: `{key}` holds a number that it cannot have. {_REMEDY}")
    return learnt


def _array(key: str, content: object) -> np.ndarray:
    try:
        array = np.array(content)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "fi":
        raise InputError(f"the weights are damaged: `{key}` is missing, or is no full table of numbers. {_REMEDY}")
    return array.astype(float)


def _checksum(network: Network, learnt: Learnt) -> str:
    form = [network.inputs, network.outputs, network.hidden, network.positive, network.vanishing, sorted(learnt.values)]
    numbers = b"".join(np.asarray(leaf, "<f8").tobytes() for leaf in jax.tree.leaves(learnt))
    return hashlib.sha256(json.dumps(form).encode() + numbers).hexdigest()[:16]
