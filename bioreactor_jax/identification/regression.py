"""Linear regressions between formulas of measured columns: quick starting values, with no solver.

Noise in the terms, and differences in place of derivatives, bias these estimates. Finish with `fit`.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bioreactor_jax.errors import InputError, checked_table, located, unknown
from bioreactor_jax.identification.information import information_from
from bioreactor_jax.model.parser import as_expression
from bioreactor_jax.model.scope import Scope
from bioreactor_jax.results.base import Named, by_name


class Regression(NamedTuple):
    values: Named
    sd: Named
    residuals: np.ndarray


def _computed(formula: Any, columns: Mapping[str, Any]) -> np.ndarray:
    expression = as_expression(formula)
    for name in expression.names.difference(columns):
        raise unknown("column", name, columns)
    with np.errstate(all="ignore"):
        return np.asarray(
            Scope({}, {name: np.asarray(columns[name], float) for name in expression.names}, xp=np)(expression)
        )


def regress(target: Any, terms: Mapping[str, Any], columns: Mapping[str, Any], *, sd: Any = None) -> Regression:
    """Solve target = the sum of coefficient x term, as in `regress("1 / D", {"a": 1, "b": "1 / S"}, table)`.

    `columns` is a DataFrame or {name: array or number}. Rows with a missing value are left out. `sd` is that of
    the target, as a formula; without it, the rows weigh the same and the noise is taken from the residuals.
    """
    parts = (target, *terms.values(), 1 if sd is None else sd)
    rows = np.column_stack(np.broadcast_arrays(*(_computed(part, columns) for part in parts)))
    rows = rows[~np.isnan(rows).any(1)]
    if not np.isfinite(rows).all() or len(rows) < len(terms) or not (rows[:, -1] > 0).all():
        raise InputError(f"the regression needs at least {len(terms)} rows, with finite terms and an sd above zero.")
    wanted, design = rows[:, 0] / rows[:, -1], rows[:, 1:-1] / rows[:, -1:]
    information = information_from(design)
    if information.undetermined.any():
        raise InputError(
            f"the rows cannot tell {', '.join(np.array(list(terms))[information.undetermined])} apart. "
            "Vary the conditions more."
        )
    norms = np.linalg.norm(design, axis=0)
    values = np.linalg.lstsq(design / norms, wanted)[0] / norms
    residuals, freedom = wanted - design @ values, len(rows) - len(terms)
    factor = 1 if sd is not None else residuals @ residuals / freedom if freedom else np.inf
    return Regression(
        by_name(terms, values), by_name(terms, np.sqrt(factor * np.diag(information.covariance))), residuals
    )


def regress_in_stages(stages: Sequence[Mapping[str, Any]], columns: Mapping[str, Any]) -> Named:
    """Run several linear regressions in turn, and return all the values that they find.

    Each stage has a `target` and `terms`, as in `regress`. It may have an `sd`, and `then`, which gives formulas for
    parameters in terms of the coefficients. Later formulas can use whatever came before."""
    found = Named()
    for number, stage in enumerate(stages, 1):
        with located(f"stage {number}"):
            stage = checked_table(stage, ("target", "terms", "sd", "then"))
            if "target" in stage:
                found |= regress(
                    stage["target"], stage.get("terms", {}), {**columns, **found}, sd=stage.get("sd")
                ).values
            for name, formula in stage.get("then", {}).items():
                found[name] = _computed(formula, {**columns, **found})[()]
    return found
