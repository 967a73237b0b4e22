import gc
import os
from pathlib import Path

import jax
import pytest

import bioreactor_jax as bj
from experiments.common import data_folder
from tests.interface.exercised import WholeSurface

QUICK_COMPILER = "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true"
if jax.__version_info__ < (0, 11):  # This flag saves the most. Later versions lack it, and abort at it.
    QUICK_COMPILER += " --xla_cpu_use_fusion_emitters=false"


def pytest_addoption(parser):
    parser.addoption("--whole-surface", action="store_true", help="fail unless quick tests run all of surface.txt")
    parser.addoption("--quick-compiler", action="store_true", help="compile sooner, to slower programs")


def pytest_configure(config):
    # Two devices on any machine, so that work is really divided; and a cache that is not the user's.
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(config.cache.mkdir("compiled"))
    os.environ["MPLBACKEND"] = "Agg"
    if config.getoption("--quick-compiler") and jax.__version_info__ < (0, 13):  # Later versions are untested.
        os.environ["XLA_FLAGS"] = QUICK_COMPILER
    bj.configure(cores=2)
    gc.set_threshold(100_000)  # Tracing makes millions of objects that stay.
    if config.getoption("--whole-surface"):
        config.pluginmanager.register(WholeSurface())


@pytest.fixture(autouse=True, scope="module")
def room_for_programs():
    """Each compiled program keeps memory mappings, and Linux allows a process 65,530 of them."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()


@pytest.fixture(scope="session")
def data():
    folder = data_folder()
    if not folder.is_dir():
        reason = f"the published data sets are not in {folder}; point BIOREACTOR_DATA at them"
        pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
    return folder
