"""What the flows and events of a run do to its concentrations, with no reactions."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bioreactor_jax.errors import InputError
from bioreactor_jax.model.declaration import VOLUME
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.expression import name
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.timeline import ROUNDING
from bioreactor_jax.simulation.ensemble import simulate

NODES = 6  # The number of Gauss-Legendre nodes in each piece.
LEAST_LEFT = 0.02  # A piece is subdivided if the flows leave less than this fraction of a species.
PARTS, MOST_ROUNDS = 8, 4


class Carried(NamedTuple):
    """The effect of the flows and events on one species.

    `fading` and `added` have two values for each border between pieces: before its events, and after them.
    """

    fading: np.ndarray  # The logarithm of the fraction of the initial concentration that is left.
    added: np.ndarray  # The concentration that would result from an initial concentration of zero.
    at_nodes: np.ndarray  # `fading` at the quadrature nodes.

    def between(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the change in `fading`, and the concentration added, from each of `places` to the next."""
        fading = np.diff(self.fading[places])
        return fading, self.added[places[1:]] - np.exp(fading) * self.added[places[:-1]]


class Pieces(NamedTuple):
    """A run cut into pieces at its samples and events, with quadrature nodes and weights for integrals over time."""

    borders: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray
    species: dict[str, Carried]

    def places(self, times: np.ndarray, after: np.ndarray) -> np.ndarray:
        return 2 * np.searchsorted(self.borders, times * (1 - 2 * ROUNDING)) + after


def carried_in(model: Model, run: Experiment, sizes: Mapping[str, float]) -> Pieces:
    """Return the pieces of a run, with the effect of the flows on each species that has a typical size in `sizes`."""
    bare = _without_reactions(model)
    borders = np.unique([*run.times, *(event.time for event in run.events if event.time < np.max(run.times))])
    borders = borders[np.append(True, np.diff(borders) > ROUNDING * borders[1:])]
    for _ in range(MOST_ROUNDS):
        pieces = _pieces(bare, run, sizes, borders)
        fading = np.min([own.fading[2::2] - own.fading[1:-1:2] for own in pieces.species.values()], 0)
        if not (fast := fading < np.log(LEAST_LEFT)).any():
            return pieces
        borders = np.union1d(borders, np.linspace(borders[:-1][fast], borders[1:][fast], PARTS, endpoint=False))
    raise InputError(
        "the contents are replaced thousands of times between two samples, so no rates follow. Sample more often."
    )


def _without_reactions(model: Model) -> Model:
    structure, declaration = model.structure, model.declaration()
    species = declaration["species"]
    shares = [name(f"{title}.{key}") for title, own in species.items() for key in own.keys() & {"washout", "retained"}]
    flows = [structure.volume_change, *structure.feeds.values(), *shares, *filter(None, [structure.dilution])]
    read = structure.reads(flows) | ({VOLUME} if "volume" in declaration["reactor"] else set())
    for _ in model.states:
        read |= structure.reads(
            own for title, own in zip(model.states, structure.extra_drift, strict=True) if title in read
        )
    if structure.triggers or read & species.keys():
        raise InputError("rates need flows that are known beforehand, with no [events] and no feedback from a species.")
    declaration["derivatives"] = {key: own for key, own in declaration["derivatives"].items() if key in read}
    declaration.update(reactions={}, transfers={}, sensors={}, start={}, noise={}, solver="explicit")
    return Model(**declaration)


def _pieces(bare: Model, run: Experiment, sizes: Mapping[str, float], borders: np.ndarray) -> Pieces:
    """Compute the effect of the flows from two simulations, which is enough since the balances are linear.

    At each border, one restarts from zero and the other from `sizes`.
    """
    offsets, shares = np.polynomial.legendre.leggauss(NODES)
    spans, count = np.diff(borders)[:, None], 2 * len(borders)
    nodes = (borders[:-1, None] + spans * (offsets + 1) / 2).ravel()
    times, after = np.append(borders.repeat(2), nodes), np.append(np.arange(count) % 2, 0 * nodes)
    listed = [{**event._asdict(), "withdraw": next(iter(event.withdraw.values()), None)} for event in run.events]

    def path(share: float) -> Mapping[str, np.ndarray]:
        values = {title: share * size for title, size in sizes.items()}
        starts = [{"time": time + 1e-11 * borders[-1], "set": values} for time in borders]
        initial = {f"{title}.initial": value for title, value in values.items()}
        own = Experiment(times, inputs=run.schedules, events=[*listed, *starts], after=after, set=initial)
        return simulate(bare, experiment=own, rtol=1e-10).mean

    none, full, species = path(0), path(1), {}
    for title, size in sizes.items():
        added = np.asarray(none[title])
        fading = np.log(np.maximum((np.asarray(full[title]) - added) / size, 1e-30))
        steps, gains = fading[:count].copy(), added[:count].copy()
        steps[1::2] -= steps[::2]
        gains[1::2] -= np.exp(steps[1::2]) * gains[::2]
        for place in range(1, count):
            gains[place] += np.exp(steps[place]) * gains[place - 1]
        total = np.cumsum(steps)
        species[title] = Carried(total, gains, total[1:-1:2].repeat(NODES) + fading[count:])
    return Pieces(borders, nodes, (spans * shares / 2).ravel(), species)
