"""What the studies share."""

import json
import os
from pathlib import Path

import tomli_w

from bioreactor_jax.cli import main

RESULTS = Path("results")


def data_folder() -> Path:
    """Where the published measurements and suites are. They are not part of this repository."""
    return Path(os.environ.get("BIOREACTOR_DATA") or Path(__file__).parents[2] / "shared" / "data").resolve()


def data_set(name: str) -> Path:
    folder = data_folder() / name
    if not folder.is_dir():
        raise SystemExit(f"This study needs the data set {name}. Point BIOREACTOR_DATA at the folder that holds it.")
    return folder


def bioreactor(*arguments: object, out: Path) -> dict:
    """Run a command as a user would, and return its result.json."""
    words = [*map(str, arguments), "--out", str(out)]
    print("\n$ bioreactor", *words)
    if status := main(words):
        raise SystemExit(status)
    return json.loads((out / "result.json").read_text("utf-8"))


def experiment_file(path: Path, **tables: object) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(tomli_w.dumps({"format": 1, **tables}), "utf-8")
    return path
