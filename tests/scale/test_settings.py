"""What `configure` changes, and what it leaves alone. Each case needs a process in which JAX has not started."""

import os
import subprocess
import sys

import pytest

from bioreactor_jax.numerics.compiler import _knows_options

SCRIPT = """
import os, jax, bioreactor_jax as bj
bj.configure(cores=3, cache=False)
jax.numpy.ones(3) + 1
print(jax.device_count(), flush=True)
os.system("echo ${XLA_FLAGS-unset}")
"""


def lines_printed(**variables):
    environment = {
        name: value for name, value in os.environ.items() if name not in ("XLA_FLAGS", "BIOREACTOR_PLAIN_XLA")
    }
    done = subprocess.run([sys.executable, "-c", SCRIPT], env=environment | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def test_configure_leaves_nothing_to_child_processes_or_in_a_cache_that_is_off(tmp_path):
    cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    assert lines_printed(**cache) == ["3", "unset"]
    assert list(tmp_path.iterdir()) == []


@pytest.mark.skipif(not _knows_options(), reason="this version of JAX gets no flags")
def test_the_flags_take_effect_beside_those_of_the_user(tmp_path):
    flags = f"--xla_dump_to={tmp_path} --xla_cpu_prefer_vector_width=128"
    assert lines_printed(XLA_FLAGS=flags) == ["3", flags]
    options = next(tmp_path.glob("*.debug_options")).read_text()
    assert "xla_cpu_prefer_vector_width: 128" in options
    assert "xla_cpu_small_while_loop_byte_threshold" in options
    assert "xla_cpu_collective_call_terminate_timeout_seconds: 10000000" in options
