"""Read the fitted values and their uncertainty from the output of `bioreactor fit`."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from bioreactor_jax.errors import InputError, located
from bioreactor_jax.identification.ridges import Ridge
from bioreactor_jax.identification.summary import FitSummary
from bioreactor_jax.storage import files


def result_file(path: Path) -> Path:
    return path / "result.json" if path.is_dir() else path


@contextmanager
def _content(path: Path) -> Iterator[dict[str, Any]]:
    """Yield what the file holds. An entry that the block finds missing or malformed shows that it is not a fit's."""
    with located(path := result_file(path)):
        text = files.decode(files.read_bytes(path))
        try:
            content = json.loads(text)
            if content["format"] != files.FORMAT:
                raise InputError(f"the file has format {content['format']!r}, and this version reads {files.FORMAT}.")
            yield content
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            raise InputError(
                "this is not the result of one fit. Give the folder that `bioreactor fit` wrote."
            ) from None


def load_fit_summary(path: Path) -> FitSummary:
    """Read a fit from a result.json or its folder. A value with no stored bounds is bounded to keep its sign."""
    with _content(path) as content:
        rows = content["parameters"]
        values = {label: float(row["value"]) for label, row in rows.items()}
        sd = np.array([row["sd"] for row in rows.values()], float)
        covariance = np.array(content["correlation"], float).reshape(len(sd), len(sd)) * np.outer(sd, sd)
        bounds = {}
        for label, value in values.items():
            low, high = content.get("bounds", {}).get(label, (0 if value > 0 else None, 0 if value < 0 else None))
            bounds[label] = (-np.inf if low is None else float(low), np.inf if high is None else float(high))
        ranges = {title: (float(low), float(high)) for title, (low, high) in content.get("ranges", {}).items()}
        ridge = Ridge()
        if stored := content.get("ridge"):
            excess = np.inf if stored["excess"] is None else float(stored["excess"])
            ridge = Ridge(bool(stored["straight_in_values"]), excess)
        spreads = {
            label: (float(row["spread"]), float(row["spread_sd"] or np.inf))
            for label, row in rows.items()
            if "spread" in row
        }
    runs = len({label.partition("[")[2] for label in values} - {""})
    return FitSummary(values, covariance, bounds, ranges, spreads, runs, ridge)


def load_fit_warnings(path: Path) -> list[str]:
    with _content(path) as content:
        return list(map(str, content.get("warnings", ())))


def load_fit_information(path: Path) -> tuple[np.ndarray, float, tuple[str, ...]]:
    """Read a fit's Fisher information, the factor on the sensors' variances, and the names that its runs set."""
    with _content(path) as content:
        size = len(content["parameters"])
        if "information" not in content:
            raise InputError("this fit did not record its information. Fit again, or give its data as --earlier.")
        information = np.array(content["information"], float).reshape(size, size)
        if not np.isfinite(information).all():
            raise InputError("the information of this fit is not finite. See its warnings, and fit again.")
        return information, float(content["noise_factor"]), tuple(map(str, content["set_by_runs"]))
