import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from bioreactor_jax.catalog import __file__ as catalog
from bioreactor_jax.numerics.programs import trim


def test_the_programs_that_were_used_longest_ago_make_room(tmp_path):
    for age, place in enumerate(["new/b", "old/a", "new/a", "old/b"]):
        (tmp_path / place).parent.mkdir(exist_ok=True)
        (tmp_path / place).write_bytes(bytes(100))
        os.utime(tmp_path / place, (1000 - age,) * 2)
    trim(tmp_path, 250)
    assert sorted(tmp_path.glob("*/*")) == [tmp_path / "new/b", tmp_path / "old/a"]


@pytest.mark.slow
def test_a_command_reuses_its_programs_until_a_switch_is_edited(tmp_path):
    model = Path(catalog).with_name("am2.toml").read_text()
    (tmp_path / "run.csv").write_text("time,S1,S2\n1,1.9,5.5\n2,1.8,5.1\n3,1.7,4.6\n")
    settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"), "JAX_LOG_COMPILES": "1"}

    def fit(text, *options):
        (tmp_path / "model.toml").write_text(text)
        arguments = ["fit", tmp_path / "model.toml", tmp_path / "run.csv", "--free", "mu1_max", "--no-report", *options]
        command = [sys.executable, "-m", "bioreactor_jax", *arguments, "--out", tmp_path / "out"]
        done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True, check=True)
        return json.loads((tmp_path / "out" / "result.json").read_text())["chi2"], bool(
            re.search(r"Compiling jit", done.stderr)
        )

    first, compiled = fit(model)
    assert compiled
    assert fit(model) == (first, False)
    other_number, compiled = fit(model, "--set", "D=0.3")
    assert other_number != first and not compiled
    other_formula, compiled = fit(model.replace('"mu2 * X2"', '"mu2 * X2^2"'))
    assert other_formula != first and not compiled
    with_switch, compiled = fit(model.replace('"mu2 * X2"', '"mu2 * X2 * (t > 1.5)"'))
    assert with_switch != first and compiled
    for path in (tmp_path / "cache" / "programs").glob("*/*"):
        path.write_bytes(path.read_bytes()[:-1])
    assert fit(model, "--set", "D=0.3") == (other_number, True)
    assert fit(model) == (first, False)
