"""Warn when a network is untrained, or is used outside the range of its training inputs."""

from collections.abc import Iterator, Mapping

import jax
import numpy as np

from bioreactor_jax.model.model import Model

# How far an input may leave its training range, as a fraction of that range. It is measured both on the input itself
# and on the network's warped scale, which magnifies small concentrations.
MARGIN = 0.1
Reached = Mapping[str, np.ndarray | list[float]]


def untrained_warnings(model: Model) -> list[str]:
    return [
        f"The network '{title}' is not trained, so {', '.join(network.outputs)} stay at zero or at their `typical` "
        f"values. Train it with `fit`, as in --free {title}."
        for title, network in model.structure.networks.items()
        if not model[title].trained
    ]


def outside_training(model: Model, reached: Reached, where: str = "") -> list[str]:
    """Return warnings for networks that are untrained or extrapolating. `reached` holds values that the inputs took."""
    messages = untrained_warnings(model)
    for title in model.structure.networks:
        if listed := "; ".join(_departures(model, title, reached)):
            messages.append(
                f"The network '{title}' is used outside the range of its training{where}: {listed}. "
                "Its rates are guesses there, and bands may be too narrow."
            )
    return messages


def _departures(model: Model, title: str, reached: Reached) -> Iterator[str]:
    network, learnt = model.structure.networks[title], jax.device_get(model[title])
    for place, (low, high) in enumerate(learnt.ranges):
        values = np.ravel(reached.get(given := network.inputs[place], []))
        if not len(values := values[np.isfinite(values)]):
            continue
        ends = np.array([low, high, values.min(), values.max()])
        warped = network.warped(np, learnt, learnt.weights[0, :, None], np.tile(ends, (len(learnt.ranges), 1)))[1]
        scaled = [(own - own[0]) / max(own[1] - own[0], 1e-300) for own in (ends, warped[place])]
        below, above = np.max([(-own[2], own[3] - 1) for own in scaled], 0)
        farthest = ends[2] if below > above else ends[3]
        if max(below, above) > MARGIN and np.abs(farthest - ends[:2]).min() > 1e-3 * np.abs(ends[:2]).max():
            yield f"{given} reaches {farthest:.4g}, and was from {low:.4g} to {high:.4g}"
