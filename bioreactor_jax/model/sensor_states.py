"""Represent a sensor's lag and bias as states of the model, so that every method accounts for them."""

from collections.abc import Callable

from bioreactor_jax.errors import InputError
from bioreactor_jax.model.declaration import Declaration, named_formulas, state_entries
from bioreactor_jax.model.expression import ZERO, Expression, call, name, number


def with_sensor_states(declaration: Declaration, read: Callable[[str, object], Expression]) -> Declaration:
    """Return a copy with the states SENSOR_lagged (a first-order lag) and SENSOR_bias (Ornstein-Uhlenbeck)."""
    tables = declaration | {key: dict(declaration[key]) for key in ("variables", "derivatives", "sensors", "noise")}
    tables["noise"]["diffusion"] = dict(declaration["noise"]["diffusion"])
    taken = {
        *state_entries(declaration),
        *declaration["parameters"],
        *declaration["inputs"],
        *named_formulas(declaration),
    }

    def add(title: str, initial: Expression, sd: Expression, slope: Expression) -> Expression:
        if title in taken:
            raise InputError(f"a sensor needs the name '{title}' for its own state. Rename the other '{title}'.")
        tables["variables"][title] = {"initial": initial, "sd": sd, "signed": True}
        tables["derivatives"][title] = slope
        return name(title)

    for title, entry in declaration["sensors"].items():
        setting = {key: name(f"sensors.{title}.{key}") for key in entry}
        signal = read(f"[sensors] {title}: measures", entry.get("measures", title))
        entry = entry | {"signal": signal}
        if "lag" in entry:
            slope = (signal - name(f"{title}_lagged")) / setting["lag"]
            signal = add(f"{title}_lagged", setting.get("lag_initial", signal), ZERO, slope)
        if "bias_sd" in entry:
            bias, fading = f"{title}_bias", setting.get("bias_time")
            slope = ZERO if fading is None else -name(bias) / fading
            signal = signal + add(bias, ZERO, setting.get("bias_initial_sd", setting["bias_sd"]), slope)
            if fading is not None:
                tables["noise"]["diffusion"][bias] = setting["bias_sd"] * call("sqrt", number(2) / fading)
        tables["sensors"][title] = entry | {"measures": signal}
    return tables
