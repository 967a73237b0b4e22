"""The examples in the documentation run."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import bioreactor_jax as bj

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("page", ["README.md", "docs/simulation.md", "docs/estimation.md", "docs/fitting.md"])
def test_python_examples(page):
    done = subprocess.run([sys.executable, "-c", "\n".join(blocks(page, "python"))], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout
    assert "BioreactorWarning" not in done.stderr


def test_the_example_model(tmp_path):
    (tmp_path / "model.toml").write_text(blocks("docs/models.md", "toml")[0], "utf-8")
    assert bj.load_model(tmp_path / "model.toml").sensors == ("S", "OD")
