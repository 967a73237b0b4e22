"""Seeded reactors. The features fix the structure and the seed draws the numbers, so new seeds do not recompile."""

import dataclasses
from types import SimpleNamespace

import numpy as np

HORIZON = 12.0

FLOWS = ("batch", "fed-batch", "continuous")
FEATURES = {
    "turbidostat": "an event that thins the culture whenever X passes a level",
    "band": "an event whose condition holds only in a narrow band of X",
    "switch": "production that starts at a level of X; P does not act on X, so nothing slides",
    "bolus": "a periodic event written with floor",
    "harvest": "a periodic event written with sin",
    "daylight": "growth that follows the positive half of a sine",
    "pulses": "a short periodic feed, written as a formula",
    "spike": "one short feed, written as a formula",
    "delay": "growth that starts at a time",
    "schedule": "inputs that the experiment changes",
    "additions": "events of the experiment",
    "empty": "a product that starts at zero",
    "crash": "a contaminant that falls 10 to 21 decades and grows again",
    "lagged": "a sensor with a lag",
    "stiff": "a fast exchange between the product and a bound form Q",
    "wiener": "additive noise on S",
    "linear": "growth of first order in S, which makes the Kalman filter exact",
    "steady": "a start from the steady state",
    "perfusion": "in a fed-batch: a second feed, from which any dose is taken; evaporation; retained X; a bleed",
    "ramp": "a production rate that goes straight from one value to another",
}
ON_REQUEST = frozenset({"linear", "steady", "perfusion", "ramp"})
THRESHOLDS = frozenset({"turbidostat", "band", "switch"})
MODEL_EVENTS = frozenset({"turbidostat", "band", "bolus", "harvest"})


def between(low, high, **dimension):
    return SimpleNamespace(low=low, high=high, dimension=dimension)


# Growth outruns dilution even at night and S never runs out, so X crosses each threshold at a fair speed.
NUMBERS = {
    "X.initial": between(0.35, 0.5, X=1),
    "S.initial": between(18, 25, S=1),
    "P.initial": between(0.3, 0.5, P=1),
    "Q.initial": between(0.1, 0.2, Q=1),
    "N.initial": between(0.5, 2, N=1),
    "X.sd": between(1e-4, 3e-4, X=1),
    "S.sd": between(5e-3, 1e-2, S=1),
    "sensors.X.sd": between(1e-3, 2e-3, X=1),
    "sensors.S.sd": between(5e-3, 1e-2, S=1),
    "sensors.P.sd": between(5e-4, 1e-3, P=1),
    "sensors.P.lag": between(0.2, 1, t=1),
    "volume": between(1, 2, V=1),
    "size": between(1e7, 2e7),
    "mu_max": between(0.27, 0.33, t=-1),
    "Ks": between(3, 7, S=1),
    "uptake": between(0.01, 0.02, X=1, S=-1, t=-1),
    "substrate_cost": between(1.5, 2.2, S=1, X=-1),
    "biomass_cost": between(0.1, 0.3, X=1, P=-1),
    "production": between(0.05, 0.1, P=1, X=-1, t=-1),
    "D": between(0.015, 0.03, t=-1),
    "F": between(0.025, 0.04, V=1, t=-1),
    "drain": between(0.005, 0.015, V=1, t=-1),
    "S_in": between(20, 40, S=1),
    "X_high": between(1, 1.3, X=1),
    "kept": between(0.55, 0.7),
    "refill": between(0.5, 1.5, S=1),
    "band_start": between(0.6, 0.7, X=1),
    "band_width": between(1e-4, 1e-3, X=1),
    "marker": between(0.1, 0.3, P=1),
    "X_switch": between(0.75, 0.9, X=1),
    "period": between(1.3, 1.45, t=1),
    "opening": between(0.95, 0.995),
    "bolus": between(0.3, 1, S=1),
    "crest": between(0.995, 0.9999),
    "pulse_phase": between(0.55, 0.7),
    "pulse_share": between(0.002, 0.01),
    "pulse_rate": between(20, 40, S=1, t=-1),
    "spike_time": between(5, 9, t=1),
    "spike_width": between(0.005, 0.02, t=1),
    "delay": between(0.3, 1, t=1),
    "change_time": between(3, 8, t=1),
    "change": between(0.5, 0.8),
    "addition_time": between(2, 5, t=1),
    "addition": between(1, 3, S=1),
    "dose_time": between(6, 10, t=1),
    "dose_volume": between(0.05, 0.1, V=1),
    "withdrawal": between(0.1, 0.3, V=1),
    "kill": between(6, 10, t=-1),
    "kill_time": between(4, 4.8, t=1),
    "regrowth": between(3, 4, t=-1),
    "binding": between(100, 200, t=-1),
    "release": between(100, 200, t=-1),
    "bound_per_free": between(1, 1, Q=1, P=-1),
    "agitation": between(2e-3, 5e-3, S=1, t=-0.5),
    "side_flow": between(0.005, 0.01, V=1, t=-1),
    "S_side": between(40, 60, S=1),
    "evaporation": between(0.005, 0.01, V=1, t=-1),
    "bleed": between(0.002, 0.005, V=1, t=-1),
    "held_back": between(0.6, 0.95),
}


@dataclasses.dataclass(frozen=True)
class Reactor:
    flow: str
    features: frozenset
    seed: int = 0
    changes: tuple = ()

    @property
    def numbers(self):
        random = np.random.default_rng(self.seed)
        drawn = {name: float(random.uniform(number.low, number.high)) for name, number in NUMBERS.items()}
        if "empty" in self.features:
            drawn |= {"P.initial": 0.0, "Q.initial": 0.0}
        return drawn | dict(self.changes)

    @property
    def species(self):
        return ("X", "S", "P", *"Q" * ("stiff" in self.features), *"N" * ("crash" in self.features))

    @property
    def states(self):
        return (*self.species, *"V" * (self.flow == "fed-batch"), *["P_lagged"] * ("lagged" in self.features))

    def seeded(self, seed):
        return dataclasses.replace(self, seed=seed)

    def changed(self, changes):
        return dataclasses.replace(self, changes=tuple((dict(self.changes) | changes).items()))

    def __str__(self):
        return "+".join([self.flow, *sorted(self.features)])


def reactor_with(flow, features=""):
    assert flow in FLOWS and set(features.split()) <= FEATURES.keys()
    return Reactor(flow, frozenset(features.split()))


def generate(seed, without="", always=""):
    """The flows take turns, and each feature that is not ruled out has an even chance."""
    chances = np.random.default_rng([seed, 1]).random(len(FEATURES))
    chosen = {name for name, chance in zip(FEATURES, chances, strict=True) if chance < 0.5}
    features = chosen - {*ON_REQUEST, *without.split()} | set(always.split())
    return reactor_with(FLOWS[seed % len(FLOWS)], " ".join(features)).seeded(seed)
