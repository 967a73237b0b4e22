"""Estimate the scales of a network's inputs and outputs from the data, so that training does not depend on units."""

from collections.abc import Mapping, Sequence

import numpy as np
from jax import Array

from bioreactor_jax.errors import InputError, NumericalError
from bioreactor_jax.identification.misfit import Misfit
from bioreactor_jax.identification.network_problem import NetworkProblem
from bioreactor_jax.identification.regularised import Regularised
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.expression import name
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.networks import Learnt, Network
from bioreactor_jax.numerics.trees import real_type, take
from bioreactor_jax.results.diagnosis import causes

# An output has its typical size when it moves some sensor by this fraction of the residual without the network.
RESPONSE = 0.3
ROUNDS = 10


class Constants:
    """Fits the networks as if their outputs were constants. The outputs of all networks form one vector."""

    def __init__(self, problem: NetworkProblem, networks: Mapping[str, Network], seeds: int) -> None:
        self.problem, self.networks, self.seeds = problem, networks, seeds
        pairs = [(network, problem.slices[title].start) for title, network in networks.items()]
        self.gains = np.concatenate([first + np.r_[network.gains] for network, first in pairs])
        self.biases = np.concatenate([first + network.layers[-1][1] for network, first in pairs])
        self.names = [title for network in networks.values() for title in network.outputs]
        self.positive = np.concatenate([network.positive for network in networks.values()])

    def scaled(self, scales: np.ndarray) -> NetworkProblem:
        parts = np.split(scales, np.cumsum([len(network.outputs) for network in self.networks.values()]))
        pairs = zip(self.networks, parts, strict=False)
        return self.problem.scaled({title: self.problem.learnt[title]._replace(scale=own) for title, own in pairs})

    def at(self, point: np.ndarray, shares: np.ndarray | float = 1.0) -> np.ndarray:
        """Return `point` with the biases that put each output at this fraction of its scale."""
        point = np.array(point, float)
        point[self.biases] = np.where(self.positive, np.log(np.expm1(np.clip(shares, 0.05, 20))), shares)
        return point

    def alone(self, point: np.ndarray) -> np.ndarray:
        """Pad one point with rows of NaN to the number of seeds, which is the shape that is already compiled."""
        return np.where(np.arange(self.seeds)[:, None], np.nan, point)

    def by_sensor(self, columns: Array | np.ndarray) -> np.ndarray:
        """Return each column's largest magnitude among each sensor's readings, with shape (sensors, columns)."""
        return np.abs(columns).reshape(-1, self.problem.places[0].shape[1], columns.shape[1]).max(0)

    def misfit(self, point: np.ndarray, outputs: np.ndarray) -> Misfit:
        return take(self.scaled(outputs).misfits(self.alone(self.at(point))), 0)

    def sized(self, point: np.ndarray, typical: np.ndarray) -> np.ndarray:
        """Return output sizes large enough to affect the readings. They start near zero, as growth is exponential."""
        nothing = float(np.finfo(real_type()).tiny) ** 0.6
        outputs = np.where(typical == 0, nothing, typical)
        if not (misfit := self.misfit(point, outputs)).usable:
            reason = causes(misfit.health.status, self.problem.groups[0].model) or "a prediction is not finite"
            raise NumericalError(
                f"the model could not be solved with {', '.join(self.names)} at zero or at their `typical` values: "
                f"{reason}. Give the network others, as in "
                f"typical = {{ {self.names[0]} = 0.5 }}."
            )
        left = self.by_sensor(np.c_[misfit.difference, misfit.sd * self.problem.mask]).sum(1, keepdims=True)

        def responses(misfit: Misfit) -> np.ndarray:
            return (self.by_sensor(misfit.jacobian[:, self.gains]) / np.where(left > 0, left, np.inf)).max(0)

        for _ in range(ROUNDS + len(outputs)):
            moves = responses(misfit)
            factors = RESPONSE / np.where(moves > 0, moves, RESPONSE)
            factors = np.where((outputs == nothing) & (moves > 0), 1e-3 * factors, np.minimum(factors, 3))
            trial = np.where(typical == 0, outputs * factors, typical)
            if not (later := self.misfit(point, trial)).usable:
                break
            outputs, misfit = trial, later
        if idle := [title for title, own in zip(self.names, outputs, strict=True) if own == nothing]:
            raise InputError(
                f"no reading responds to {', '.join(idle)}, so it cannot be learnt. Use it in a rate, measure "
                "something that it changes, or give it a `typical` value if it has no effect near zero."
            )
        # An output whose effect saturates, such as a fast transfer rate, has been raised too far.
        for place in np.flatnonzero(typical == 0):
            trials = [np.where(np.arange(len(outputs)) == place, outputs / 3**step, outputs) for step in range(ROUNDS)]
            moves = np.nan_to_num([responses(self.misfit(point, trial))[place] for trial in trials])
            outputs = trials[np.flatnonzero(moves >= 0.7 * moves.max())[-1]]
        return outputs

    def fitted(self, point: np.ndarray, typical: np.ndarray) -> tuple[NetworkProblem, np.ndarray, float]:
        """Return the problem with its output scales set, the best point with constant outputs, and chi2 there."""
        sizes = self.sized(point, typical)
        point, precision = self.at(point), np.full(len(point), np.inf)
        first = min(places.start for places in self.problem.slices.values())
        precision[[*range(first), *self.biases]] = 1e-3 * self.misfit(point, sizes).chi2
        precision[:first] *= 10  # Constant rates are too crude to say much of the ordinary values.
        task = Regularised(self.scaled(sizes), point, precision)
        search = task.solved(self.alone(point), 20)
        biases = search.point[0, self.biases]
        shares = np.where(self.positive, np.logaddexp(biases, 0), biases)
        factors = np.hypot(shares, 1)
        return self.scaled(sizes * factors), self.at(search.point[0], shares / factors), search.misfit.chi2[0]


def measured_ranges(model: Model, runs: Sequence[Experiment], network: Network) -> np.ndarray:
    """Return each input's minimum and maximum, (inputs, 2), from sensors that measure it directly. NaN if none does."""
    found = np.full((len(network.inputs), 2), np.nan)
    for place, title in enumerate(network.inputs):
        sensors = [sensor for sensor, signal in model.structure.signals.items() if signal == name(title)]
        readings = np.concatenate([[], *(run.samples.get(sensor, []) for run in runs for sensor in sensors)])
        if len(readings := readings[np.isfinite(readings)]) > 1:
            start = [run.applied_to(model).values.get(f"{title}.initial", readings[0]) for run in runs]
            found[place] = np.min(both := np.r_[readings, start]), np.max(both)
    return found


def never_vary(ranges: np.ndarray) -> np.ndarray:
    return ~(ranges[:, 1] - ranges[:, 0] > 1e-6 * np.abs(ranges).max(1))


def with_input_scales(model: Model, network: Network, learnt: Learnt, ranges: np.ndarray) -> Learnt:
    """Set the origin and span of each input. The origin is zero for a non-negative input that comes near zero.

    It is also zero for an input with which an output vanishes.
    """
    unsigned = {title for title, signed in zip(model.states, model.structure.signed, strict=True) if not signed}
    fading = {place for places in network.vanishing for place in places}
    low, high = ranges.T
    natural = np.array([title in unsigned for title in network.inputs]) | (low >= 0)
    origin = np.where((natural & (low < high / 2)) | np.isin(np.arange(len(low)), list(fading)), 0, low)
    span = np.where(never_vary(np.c_[origin, high]), np.abs(high), np.abs(high - origin))
    return learnt._replace(origin=origin, span=np.where(span > 0, span, 1))
