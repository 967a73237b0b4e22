"""Cache whole compiled programs between runs of a command. This saves the tracing that JAX's own cache still needs.

The key covers all that a trace can depend on: the library's source, the structure and shapes of the arguments, the
settings and the processor. It does not cover a user's Python function, so only the command line uses this cache.
"""

import contextlib
import dataclasses
import functools
import hashlib
import io
import itertools
import os
import pickle
import platform
import sys
import types
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache

from bioreactor_jax.numerics.trees import PyTree

MOST_BYTES = 2**28

_folder: Path | None = None
_numbers = itertools.count()


def keep_programs() -> None:
    """Start caching programs in a subfolder of JAX's own cache, if there is one and the back end is the CPU."""
    global _folder
    if (cache := jax.config.values["jax_compilation_cache_dir"]) and jax.default_backend() == "cpu":
        _folder = Path(cache, "programs", _surroundings())


def _surroundings() -> str:
    sources = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    described = Path("/proc/cpuinfo").read_text().splitlines() if Path("/proc/cpuinfo").exists() else []
    processor = sorted({line for line in described if line.startswith(("flags", "Features"))}) or platform.node()
    versions = sys.version, np.__version__, jax.__version__, sys.modules["jaxlib"].__version__
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "BIOREACTOR_PLAIN_XLA")]
    facts = processor, versions, flags, jax.device_count(), sorted(jax.config.values.items())
    return hashlib.sha256(b"\0".join([*sources, repr(facts).encode()])).hexdigest()[:32]


def kept(function: Any, run: Callable) -> Callable:
    """Wrap a jitted `function` with no static arguments, to use a cached program if possible and `run` otherwise."""
    if _folder is not None:
        return run  # The function was made after the imports, so it may close over this run's numbers.
    title = (function.__module__, function.__qualname__, next(_numbers))
    known: dict[Hashable, Callable] = {}

    def call(*arguments: PyTree) -> PyTree:
        if _folder is None:
            return run(*arguments)
        leaves, tree = jax.tree.flatten(arguments)
        places = [leaf.sharding if isinstance(leaf, jax.Array) and leaf.committed else None for leaf in leaves]
        form = (tree, repr([*map(jax.typeof, leaves), *places]))
        if form not in known:
            known[form] = _program(_folder, function, (title, form), arguments) or run
        return known[form](*arguments)

    return call


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: object) -> Any:
        if isinstance(value, types.FunctionType) and not value.__module__.startswith(
            ("bioreactor_jax.", "jax", "numpy")
        ):
            raise pickle.PicklingError("a function from elsewhere may change while its name stays")
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            # Leave out cached properties: a cached hash differs between processes.
            return type(value), tuple(getattr(value, field.name) for field in dataclasses.fields(value))
        return NotImplemented


class _Describer(_Pickler):
    """A pickler that gives equal bytes for equal values, regardless of shared parts and of the order within a set."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.fast = True

    def persistent_id(self, value: object) -> list[str] | None:
        return sorted(map(repr, value)) if isinstance(value, frozenset) else None


def _pickled(value: object, pickler: type[_Pickler] = _Pickler) -> bytes:
    content = io.BytesIO()
    pickler(content).dump(value)
    return content.getvalue()


def _program(folder: Path, function: Any, identity: tuple, arguments: tuple) -> Callable | None:
    try:
        path = folder / hashlib.sha256(_pickled(identity, _Describer)).hexdigest()
    except (pickle.PicklingError, AttributeError, TypeError, ValueError):
        return None  # The structure holds a closure, such as an optimiser.
    # A failure to load or save a cached program only costs time, so it is ignored.
    with contextlib.suppress(Exception):
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            with contextlib.suppress(OSError):  # A cache may be read-only.
                path.touch()
            program, results, devices = pickle.loads(content[32:])
            if b"lapack" in program:
                _start_lapack()
            takes = jax.tree.structure((arguments, {}))
            return serialize_executable.deserialize_and_load(program, takes, results, None, jax.devices()[:devices])
    compiled = _compiled_afresh(function.lower(*arguments))
    with contextlib.suppress(Exception):
        program, _, results = serialize_executable.serialize(compiled)
        devices = max(len(place.device_set) for place in jax.tree.leaves(compiled.output_shardings))
        content, draft = _pickled((program, results, devices)), path.with_suffix(f".{os.getpid()}")
        folder.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        draft.replace(path)
        trim(folder.parent, MOST_BYTES)
    return compiled


def trim(programs: Path, most_bytes: int) -> None:
    """Delete the least recently used programs, of any version of the library, until the rest fit in `most_bytes`."""
    found = sorted(((path.stat(), path) for path in programs.glob("*/*")), key=lambda pair: -pair[0].st_mtime)
    for (_, path), total in zip(found, itertools.accumulate(facts.st_size for facts, _ in found), strict=True):
        if total > most_bytes:
            path.unlink(missing_ok=True)


def _compiled_afresh(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """Compile without JAX's cache.

    A program from that cache is saved without its machine code, and fails only when it runs.
    """

    def use_cache(wanted: bool) -> None:
        jax.config.update("jax_enable_compilation_cache", wanted)
        compilation_cache.reset_cache()

    before = jax.config.values["jax_enable_compilation_cache"]
    use_cache(False)
    try:
        return lowered.compile()
    finally:
        use_cache(before)


@functools.cache
def _start_lapack() -> None:
    """Make JAX link LAPACK, which it does only when it first lowers a call to it."""
    jax.jit(jnp.linalg.eigh).lower(np.eye(2))
