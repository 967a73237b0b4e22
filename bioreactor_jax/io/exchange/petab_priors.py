"""PEtab's objective priors, as the priors and bounds of a model."""

import math
from typing import Any

from bioreactor_jax.errors import InputError, unknown
from bioreactor_jax.io.exchange.petab_files import Row

LOG_FACTORS = {"log": 1.0, "log10": math.log(10)}
_LAWS = ("uniform", "normal", "laplace")
_TYPES = (*_LAWS, "logNormal", "logLaplace", *(f"parameterScale{law.title()}" for law in _LAWS))


def with_prior(entry: dict[str, Any], row: Row) -> dict[str, Any]:
    """Return the entry of an estimated parameter with its prior added. A uniform prior narrows the bounds."""
    kind, given = row.get("objectivePriorType") or "parameterScaleUniform", row.get("objectivePriorParameters")
    scale = row.get("parameterScale") or "lin"
    if kind not in _TYPES:
        raise unknown("objectivePriorType", kind, _TYPES)
    if scale not in ("lin", *LOG_FACTORS):
        raise unknown("parameterScale", scale, ("lin", *LOG_FACTORS))
    law = kind.removeprefix("parameterScale").removeprefix("log").lower()
    if not given and law == "uniform":
        return entry
    try:
        first, second = map(float, (given or "").split(";"))
    except ValueError:
        raise InputError(f"objectivePriorParameters must be two numbers, as in 0;1, got '{given}'.") from None
    density = "value" if kind.startswith("log") else scale if kind.startswith("parameterScale") else "lin"
    factor = LOG_FACTORS.get(density, 1.0)

    def value(scaled: float) -> float:
        return scaled if density == "lin" else math.exp(min(factor * scaled, 700))

    prior: dict[str, Any] = {"law": law} if density == "lin" else {"law": f"log-{law}", "density_of": density}
    if law == "uniform":
        return entry | {
            "prior": prior,
            "bounds": [max(entry["bounds"][0], value(first)), min(entry["bounds"][1], value(second))],
        }
    prior |= {
        "mean" if density == "lin" else "median": value(first),
        "sd" if law == "normal" else "scale": factor * second,
    }
    return entry | {"prior": prior}
