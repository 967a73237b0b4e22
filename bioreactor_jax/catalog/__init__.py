"""The shipped models, which are plain model files."""

from pathlib import Path

from bioreactor_jax.errors import unknown

_FOLDER = Path(__file__).parent


def names() -> list[str]:
    return sorted(file.stem for file in _FOLDER.glob("*.toml"))


def path(name: str) -> Path:
    if name not in names():
        raise unknown("model", name, names())
    return _FOLDER / f"{name}.toml"
