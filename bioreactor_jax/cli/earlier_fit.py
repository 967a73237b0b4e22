"""Read the fit that --fit names, and check that it belongs to the model at hand."""

import argparse
from collections.abc import Container
from typing import NamedTuple

import jax
import numpy as np

from bioreactor_jax.cli import options as shared
from bioreactor_jax.errors import collected_warnings, located
from bioreactor_jax.identification.summary import FitSummary
from bioreactor_jax.io.fit_file import load_fit_summary, load_fit_warnings, result_file
from bioreactor_jax.io.model_file import load_model
from bioreactor_jax.model.model import Model

# Above this correlation, setting one value leaves the other far vaguer than it would be if the first were known.
TIED = 0.9
# The parts of a model that a fit rests on. Initial values, inputs and feeds may well differ in a new run.
_KINETICS = {
    "parameters": ("value",),
    "expressions": ("formula",),
    "algebraic": ("zero",),
    "reactions": ("equation", "rate"),
    "transfers": ("equation", "rate"),
    "networks": ("trained",),
}


class EarlierFit(NamedTuple):
    summary: FitSummary  # Without the values that --set has fixed.
    notes: list[str]
    warnings: list[str]


def earlier_fit(model: Model, options: argparse.Namespace) -> EarlierFit:
    whole, forced = load_fit_summary(options.fit), set(map(model.resolve, shared.settings(options)))
    summary = whole.only([label for label in whole.values if label.partition("[")[0] not in forced])
    with located("--fit"):
        own = {label: model[label] for label in summary.values if "[" not in label}
    replaced = [label for label, value in own.items() if not _same(value, summary.values[label])]
    notes = [f"The fit's values replace the model's for {', '.join(replaced)}."] * bool(replaced)
    notes += [f"The fit had warned: {message}" for message in load_fit_warnings(options.fit)]
    warnings = _tied(whole, forced)
    if (path := result_file(options.fit).with_name("model.toml")).is_file():
        with collected_warnings():
            changed = _changed(load_model(path), model, {*own, *forced})
        warnings += [
            f"The model differs from the fitted one, {path}, in {', '.join(changed)}. Unless that is a condition of "
            "the new run, the fit's values and their uncertainty do not hold for it. Start from that file."
        ] * bool(changed)
    return EarlierFit(summary, notes, warnings)


def _tied(fit: FitSummary, forced: Container[str]) -> list[str]:
    sd = np.sqrt(np.diag(fit.covariance))
    return [
        f"The fit determines {other} only together with {title}, which --set fixes, so {other} stays as vague as it "
        f"was. If you know {title}, fit again with that value."
        for title, row, own in zip(fit.values, fit.covariance, sd, strict=True)
        for other, covariance, theirs in zip(fit.values, row, sd, strict=True)
        if title in forced and other not in forced and abs(covariance) > TIED * own * theirs
    ]


def _changed(fitted: Model, model: Model, exempt: Container[str]) -> list[str]:
    """Return the names whose kinetics differ. An added parameter, expression or integral changes nothing by itself."""
    before, now = _kinetics(fitted), _kinetics(model)
    added = [key for key in now if key not in before and key[0] in ("reactions", "transfers")]
    changed = [key for key, entry in before.items() if not _same(entry, now.get(key))]
    return [title for table, title in (*changed, *added) if table != "parameters" or title not in exempt]


def _kinetics(model: Model) -> dict[tuple[str, str], object]:
    tables = model.declaration()
    return {("derivatives", title): formula for title, formula in tables["derivatives"].items()} | {
        (table, title): [entry.get(key) for key in keys]
        for table, keys in _KINETICS.items()
        for title, entry in tables.get(table, {}).items()
    }


def _same(first: object, second: object) -> bool:
    ours, theirs = jax.tree.leaves(first), jax.tree.leaves(second)
    return len(ours) == len(theirs) and all(map(_same_leaf, ours, theirs))


def _same_leaf(first: str | np.ndarray, second: str | np.ndarray) -> bool:
    if isinstance(first, str) or isinstance(second, str):
        return str(first).replace(" ", "") == str(second).replace(" ", "")
    return np.shape(first) == np.shape(second) and np.allclose(first, second, 1e-9, 0)
