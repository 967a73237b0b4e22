"""The uncertainty of a trained network, which its members hold."""

import numpy as np

from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics.trees import is_traced

# A filter carries so many members, each as one more state.
MOST_BLENDED = 8


def uncertain_networks(model: Model) -> list[str]:
    """Those that have members, and are not known to be held at one of them."""
    found = []
    for title in model.structure.networks:
        member, uncertain = (model.values.get(f"{title}.{key}", np.nan) for key in ("member", "uncertain"))
        blended = model.structure.networks[title].blended
        if (
            len(model[title].weights) > 1
            and not blended
            and (is_traced(member, uncertain) or (np.array_equal(member, 0) and np.array_equal(uncertain, 1)))
        ):
            found.append(title)
    return found


def member_draws(model: Model) -> dict[str, np.ndarray]:
    """The best fit and then each member, with the values that were fitted along with it, unless those have changed."""
    drawn, titles = {}, uncertain_networks(model)
    count = min((len(model[title].weights) for title in titles), default=0)
    for title in titles:
        drawn[f"{title}.member"] = np.arange(count, dtype=float)
        for key, values in model[title].values.items():
            if np.ndim(own := model.values.get(key, np.nan)) == 0 and np.isclose(own, values[0], 1e-6, 0):
                drawn[key] = np.asarray(values)[:count]
    return drawn


def with_blended_members(model: Model, report: bool = False) -> Model:
    """Each rate becomes a Gaussian blend of members, by states that never move, so that a filter can allow for it."""
    if not (titles := uncertain_networks(model)):
        return model
    declaration = model.declaration()
    count = min(MOST_BLENDED, *(len(model[title].weights) - 1 for title in titles))
    # Networks that were trained together share their draws, since the error of one makes up for that of another.
    deviates = [model.unused_name(f"{titles[0]}_deviate_{number}") for number in range(count)]
    for entry in map(declaration["networks"].get, titles):
        entry["blend"], sd = deviates, entry["uncertain"] * (entry["member"] == 0)
        declaration["variables"] |= {title: {"initial": 0.0, "sd": sd, "report": report} for title in deviates}
    return Model(**declaration)
