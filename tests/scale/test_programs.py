import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from bioreactor_jax.catalog import __file__ as catalog


@pytest.mark.slow
def test_a_command_reuses_its_programs_only_for_the_same_structure(tmp_path):
    model = Path(catalog).with_name("am2.toml").read_text()
    (tmp_path / "run.csv").write_text("time,S1,S2\n1,1.9,5.5\n2,1.8,5.1\n3,1.7,4.6\n")
    settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"), "JAX_LOG_COMPILES": "1"}

    def fit(text, *options):
        (tmp_path / "model.toml").write_text(text)
        arguments = ["fit", tmp_path / "model.toml", tmp_path / "run.csv", "--free", "mu1_max", "--no-report", *options]
        command = [sys.executable, "-m", "bioreactor_jax", *arguments, "--out", tmp_path / "out"]
        done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True, check=True)
        return json.loads((tmp_path / "out" / "result.json").read_text())["chi2"], bool(
            re.search(r"jit\((iterate|_walk)", done.stderr)
        )

    first, compiled = fit(model)
    assert compiled
    assert fit(model) == (first, False)
    other_number, compiled = fit(model, "--set", "D=0.3")
    assert other_number != first and not compiled
    other_formula, compiled = fit(model.replace('"mu2 * X2"', '"mu2 * X2^2"'))
    assert other_formula != first and compiled
    for path in (tmp_path / "cache" / "programs").glob("*/*"):
        path.write_bytes(path.read_bytes()[:-1])
    assert fit(model, "--set", "D=0.3") == (other_number, True)
    assert fit(model) == (first, False)
