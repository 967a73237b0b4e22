"""The uncertainty of a trained network, represented by an ensemble of weight sets, its members."""

import numpy as np

from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics.trees import is_traced

# A filter carries at most this many members, each as one more state.
MOST_BLENDED = 8


def uncertain_networks(model: Model) -> list[str]:
    """Return the networks with several members, except those that are blended or known to be fixed at one member."""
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
    """Return arrays of settings that select the best fit and then each member of the uncertain networks.

    They include the values that were fitted along with a network, unless these have since been changed.
    """
    titles = uncertain_networks(model)
    count = min((len(model[title].weights) for title in titles), default=0)
    drawn = model.set({f"{title}.member": np.arange(count, dtype=float) for title in titles}).varied
    return {title: np.asarray(values) for title, values in drawn.items() if title not in model.varied}


def changed_values(model: Model) -> list[str]:
    """Return the names of values that were fitted along with an uncertain network and have since been changed."""
    pairs = [(model[title], name) for title in uncertain_networks(model) for name in model[title].values]
    return sorted(
        {name for learnt, name in pairs if name not in model.values or not learnt.goes_with(name, model.values[name])}
    )


def with_blended_members(model: Model, report: bool = False) -> Model:
    """Return the model with each uncertain network as a blend of its members, so that a filter allows for their spread.

    The coefficients of the blend are constant states with a Gaussian initial distribution.
    """
    if not (titles := uncertain_networks(model)):
        return model
    declaration, formulas, changed = model.declaration(), {}, changed_values(model)
    count = min(MOST_BLENDED, *(len(model[title].weights) - 1 for title in titles))
    # Networks that were trained together share their draws, since their errors compensate each other.
    deviates = [model.unused_name(f"{titles[0]}_deviate_{number}") for number in range(count)]
    for entry in map(declaration["networks"].get, titles):
        entry["blend"], sd = deviates, entry["uncertain"] * (entry["member"] == 0)
        declaration["variables"] |= {title: {"initial": 0.0, "sd": sd, "report": report} for title in deviates}
    for title, values in {name: own for network in titles for name, own in model[network].values.items()}.items():
        if title not in changed:
            best, *shifts = (model.unused_name(f"{title.replace('.', '_')}_of_{number}") for number in range(count + 1))
            steps = (values[1 : 1 + count] - values[0]) / count**0.5
            declaration["parameters"] |= {best: model.values[title], **dict(zip(shifts, steps, strict=True))}
            formulas[title] = " + ".join([best, *map("{} * {}".format, shifts, deviates)])
    return Model(**declaration).set(formulas)
