"""The one call that changes JAX's global settings."""

import os
import warnings
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from bioreactor_jax.errors import BioreactorWarning, InputError
from bioreactor_jax.numerics import cluster
from bioreactor_jax.numerics.compiler import tune_process


def configure(
    *,
    float64: bool = True,
    cores: int | None = None,
    cache: bool | str | os.PathLike = True,
    coordinator: str | None = None,
    processes: int | None = None,
    process: int | None = None,
) -> None:
    """Turn on float64, all CPU cores and a compilation cache. Call it before any other JAX work.

    Parameters
    ----------
    float64
        Compute in double precision. Fits need it.
    cores
        How many CPU devices share an ensemble. By default, every core that this process may use.
    cache
        A folder for compiled code, or False for none whatever the environment names. By default
        `JAX_COMPILATION_CACHE_DIR` if that is set, else `bioreactor_jax` in the user's cache folder.
    coordinator, processes, process
        Join a cluster: the "host:port" at which process 0 listens, how many processes there are, and which this
        is. Under SLURM's `srun`, the last two may be left out. All processes must then make the same calls.
    """
    place = _place_in_cluster(coordinator, processes, process)
    if cores is not None and not (isinstance(cores, int) and cores >= 1):
        raise InputError(f"cores must be a whole number above zero, got {cores!r}.")
    jax.config.update("jax_enable_x64", float64)
    tune_process()
    if cores is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        jax.config.update("jax_num_cpu_devices", cores)
    except RuntimeError:
        if jax.default_backend() == "cpu" and jax.local_device_count() != cores:
            warnings.warn(
                "JAX has already started, so the number of cores stays as it is. Call configure() first.",
                BioreactorWarning,
                stacklevel=2,
            )
    _use_cache(_cache_folder(cache))
    if coordinator is not None:
        cluster.join(coordinator, *place)


def _place_in_cluster(coordinator: str | None, processes: int | None, process: int | None) -> tuple[int, int]:
    if coordinator is None:
        if processes is not None or process is not None:
            raise InputError("a cluster needs a coordinator: the HOST:PORT at which process 0 is to listen.")
        return 1, 0
    from_slurm = [os.environ.get(name, "") for name in ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID")]
    if processes is None and process is None and all(map(str.isdecimal, from_slurm)):
        processes, process = map(int, from_slurm)
    if not (isinstance(processes, int) and isinstance(process, int) and 0 <= process < processes):
        raise InputError(
            "a cluster needs the number of processes, and which of them this is, counted from zero; "
            f"got processes = {processes} and process = {process}. Give both, or start with SLURM's srun."
        )
    return processes, process


def _use_cache(folder: Path | None) -> None:
    wanted = None if folder is None else str(folder)
    if wanted != jax.config.values["jax_compilation_cache_dir"]:
        jax.config.update("jax_compilation_cache_dir", wanted)
        compilation_cache.reset_cache()  # Otherwise JAX keeps using the first folder that it opened.
    if folder is not None:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def _cache_folder(cache: bool | str | os.PathLike) -> Path | None:
    if cache is False:
        return None
    if cache is True:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        cache = os.environ.get("JAX_COMPILATION_CACHE_DIR") or home / "bioreactor_jax"
    try:
        Path(cache).mkdir(parents=True, exist_ok=True)
    except OSError:
        return None  # Without a writable folder there is no cache, which only costs compile time.
    return Path(cache)
