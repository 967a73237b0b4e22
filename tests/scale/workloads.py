"""python workloads.py OUTPUT SETTINGS [NAME ...]: save the results of all that is shared out, under one layout."""

import json
import sys
import warnings

import numpy as np

import bioreactor_jax as bj

bj.configure(**json.loads(sys.argv[2]))
warnings.simplefilter("ignore", bj.BioreactorWarning)
model, times = bj.load_model("am2"), np.arange(1, 6) / 10
run = bj.measure(bj.simulate(model, times), key=1)


def ensemble(paths=9001, method="sde"):
    result = bj.simulate(model, times, method=method, paths=paths, dt=0.05, key=3)
    return {"paths": result.final["S2"], "mean": result.mean["S2"], "quantile": result.quantiles[0.05]["methane"]}


def particles():
    result = bj.estimate(model, run, bj.filters.particle(20_001, dt=0.05), key=4)
    return {"mean": result.mean["X1"], "likelihood": result.log_likelihood}


def filters():
    system = bj.filters.StateSpace([0.0], [[1.0]], lambda x: 0.9 * x, [[0.1]], lambda x: x, [[0.2]])
    return {"mean": system.filter(np.random.default_rng(0).normal(size=(700, 5, 1)), bj.filters.ukf()).mean}


def starts():
    return {"cost": bj.fit(model, run, ["mu1_max", "mu2_max"], starts=20, key=5).starts.chi2}


def chains():
    """Each chain's particles are more than one block, so that sharing out is asked for within a share."""
    fitted = bj.fit(model, run, ["mu1_max"])
    estimator = bj.filters.particle(5000, dt=0.1, quantiles=())
    return bj.identification.posterior(fitted, key=6, estimator=estimator, chains=3, draws=8, warmup=2).draws


WORKLOADS = {
    "ensemble": ensemble,
    "large": lambda: ensemble(70_001),
    "leaps": lambda: ensemble(70_001, "tau-leap"),
    "particles": particles,
    "filters": filters,
    "starts": starts,
    "chains": chains,
}
results = {f"{name} {key}": value for name in sys.argv[3:] or WORKLOADS for key, value in WORKLOADS[name]().items()}
np.savez(sys.argv[1], **results)
