"""The file format of checkpoints: named arrays with a JSON header. It is replaced atomically and holds no pickle."""

import dataclasses
import hashlib
import io
import json
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from bioreactor_jax.errors import InputError, located, warn_of
from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics import cluster
from bioreactor_jax.storage import files

FUNCTIONS = "Python function, or another value within one"


def _described(value: Any) -> object:
    """Return a description of a value that stays the same from one process to the next, for hashing."""
    if isinstance(value, Model):
        weights = {title: value.values[title].arrays for title in value.structure.weights}
        return _described(value.declaration() | ({"weights": list(weights.items())} if weights else {}))
    if isinstance(value, dict):
        labels = [key for key in ("name", "description", "unit") if isinstance(value.get(key), str | None)]
        return [[key, _described(inner)] for key, inner in value.items() if key not in labels]
    if isinstance(value, list | tuple):
        return [_described(inner) for inner in value]
    if hasattr(value, "__code__"):
        return [
            value.__code__.co_code.hex(),
            value.__code__.co_names,
            [c for c in value.__code__.co_consts if np.isscalar(c)],
        ]
    if hasattr(value, "__dataclass_fields__"):
        fields = [
            (getattr(value, field.name), "added_later" in field.metadata)
            for field in dataclasses.fields(value)
            if "tuning" not in field.metadata
        ]
        return [
            type(value).__name__,
            [_described(content) for content, optional in fields if not (optional and content is None)],
        ]
    if not hasattr(value, "__array__"):
        return value
    array = np.asarray(value)
    return array.tolist() if array.size <= 1000 else hashlib.sha256(array.tobytes()).hexdigest()


def fingerprints(parts: Mapping[str, object]) -> dict[str, str]:
    """Return a hash of each part, and one of what the models' Python functions compute.

    The second is needed because a function's code does not show what it closes over or calls.
    """
    models = [
        leaf
        for leaf in jax.tree.leaves(list(parts.values()), lambda x: isinstance(x, Model))
        if isinstance(leaf, Model)
    ]
    functions = [function.digest for model in models for function in model.structure.functions]
    return {
        key: hashlib.sha256(json.dumps(_described(value), default=repr).encode()).hexdigest()
        for key, value in {**parts, **({FUNCTIONS: functions} if functions else {})}.items()
    }


@contextmanager
def opened(path: Path, identity: Mapping[str, str]) -> Iterator[tuple[dict[str, Any], Mapping[str, np.ndarray]]]:
    """Open a checkpoint, and yield its header and its lazily read arrays. The header must agree with `identity`."""
    with located(path):
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                header = json.loads(arrays["header"].tobytes())
                if header["format"] != files.FORMAT:
                    raise InputError(
                        f"the checkpoint has format {header['format']}, and this version reads {files.FORMAT}."
                    )
                if identity.keys() - header.keys() - {FUNCTIONS}:
                    raise InputError("this is the checkpoint of another command. Use another file.")
                for key in (key for key in identity if header.get(key, identity[key]) != identity[key]):
                    raise InputError(
                        f"this checkpoint was made with another {key}. Use another file, or delete it to start anew."
                    )
                if identity.keys() - header.keys():
                    message = f"{path} does not record the values that the model's Python functions close over. "
                    warn_of([message + "If one has changed, delete the file."])
                yield header, arrays
        except InputError:
            raise
        except (PermissionError, IsADirectoryError) as error:
            raise InputError(f"cannot read the file: {error.strerror}.") from None
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise InputError("this is not a checkpoint, or it is damaged. It was left as it is.") from None


def write(path: Path, header: Mapping[str, Any], arrays: Iterable[tuple[str, ArrayLike]]) -> None:
    """Write a checkpoint. In a cluster only the leader writes, but all iterate `arrays`, which may gather data."""
    content, text = io.BytesIO(), json.dumps({"format": files.FORMAT, **header})
    with zipfile.ZipFile(content, "w") as archive:

        def add(name: str, values: ArrayLike) -> None:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, values, allow_pickle=False)

        add("header", np.frombuffer(text.encode(), np.uint8))
        for name, values in arrays:
            if cluster.is_leader():
                add(name, values)
    if cluster.is_leader():
        files.write_bytes(path, content.getvalue())
