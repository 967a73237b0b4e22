"""List the features of a model that an SBML file loses, or represents differently."""

from collections.abc import Iterator

import numpy as np

from bioreactor_jax.model import terms
from bioreactor_jax.model.declaration import state_entries
from bioreactor_jax.model.model import Model


def omissions(model: Model) -> list[str]:
    return list(_omissions(model))


def _omissions(model: Model) -> Iterator[str]:
    structure, tables = model.structure, model.declaration()
    entries = state_entries(tables) | tables["parameters"] | tables["inputs"]

    def having(key: str) -> list[str]:
        return [title for title, entry in entries.items() if np.any(np.asarray(entry.get(key, 0), object) != 0)]

    noisy = structure.noisy_channels or tables["noise"]["diffusion"]
    lost = ["the process noise"] * bool(noisy)
    for label, titles in (
        ("the noise of the sensors", model.sensors),
        ("the initial sd of", having("sd")),
        ("the spread between runs of", having("spread")),
        ("the bounds of", [title for title, entry in entries.items() if "bounds" in entry]),
        ("the priors of", [title for title, entry in entries.items() if "prior" in entry]),
        ("the composition of", list(structure.compositions)),
    ):
        lost += [f"{label} {', '.join(titles[:8])}{' and others' * (len(titles) > 8)}"] * bool(titles)
    if lost:
        yield f"SBML has no place for {'; '.join(lost)}."
    if held := [
        title
        for title, signed, balance in zip(model.states, structure.signed, terms.balances(structure), strict=True)
        if not signed
        and any(
            terms.may_be_negative(term, structure) and not terms.vanishes(term, title, structure.definitions)
            for term in balance
        )
    ]:
        yield f"SBML does not hold a species at zero. A rate that overdraws {', '.join(held)} makes it negative."
    if tables["start"]:
        yield "SBML has no steady start. The initial values are those that it gives for the present parameters."
    for title in structure.algebraic:
        if structure.definitions[title].operator == "root":
            yield (
                f"Few simulators solve an algebraic rule, so {title} follows the root of its equation by a very fast "
                "rate rule, which needs a stiff solver. bioreactor_jax reads it back as an algebraic variable."
            )
        else:
            yield f"{title} is given by an algebraic rule, which COPASI and libroadrunner do not solve."
    tests = {node.operator for node in structure.reachable(event.when for event in structure.events.values())}
    if tests & {"equal", "floor", "ceil", "sin", "cos"} or len(structure.events) > 1:
        yield (
            "Other simulators may miss an event whose condition holds only briefly, and may not tell t > T from "
            "t >= T. Compare a run before you rely on it."
        )
    if structure.algebraic and (structure.events or any(own.jumps for group in structure.switches for own in group)):
        yield "In other simulators an algebraic variable lags behind a jump, so an event of that moment can misread it."
    if sum("priority" in entry for entry in tables["events"].values()) > 1:
        yield "Of events with equal priorities, SBML chooses one at random."
