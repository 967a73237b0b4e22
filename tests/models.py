"""Models and comparisons that several test files share. Equal structures are compiled once."""

import numpy as np

import bioreactor_jax as bj


def monod(**tables):
    """A batch culture, unless D is set."""
    return bj.Model(
        **{
            "time_unit": "h",
            "reactor": {"dilution": "D"},
            "species": {"X": {"initial": 0.1, "unit": "g/L"}, "S": {"initial": 10, "feed": 10, "unit": "g/L"}},
            "parameters": {"mu_max": 0.4, "Ks": 0.5, "Y": 0.5},
            "inputs": {"D": 0},
            "reactions": {"growth": {"equation": "(1 / Y) S -> X", "rate": "monod(S, mu_max, Ks) * X"}},
            "sensors": {"X": {"sd": 0.05}, "S": {"sd": 0.1}},
        }
        | tables
    )


def lag():
    """y' = u - k y + c dW, read with noise. Everything about it is known in closed form."""
    return bj.Model(
        species={"y": {"initial": 0, "signed": True}},
        parameters={"k": 1, "c": 0},
        inputs={"u": 0},
        derivatives={"y": "u - k * y"},
        noise={"diffusion": {"y": "c"}},
        sensors={"y": {"sd": 0.1}, "twice": {"measures": "2 * y", "sd": 0.3}},
    )


def kalman(times, readings, *, k, c, sd, mean=0.0, variance=0.0, dt=None):
    """The textbook filter for `lag` with u = 0: exact, or for Euler steps of dt. Rows of (mean, variance, log p)."""
    rows, now = [], 0.0
    for time, reading in zip(times, readings, strict=True):
        if dt is None:
            decay = np.exp(-k * (time - now))
            added = c**2 * ((1 - decay**2) / (2 * k) if k else time - now)
            mean, variance = mean * decay, variance * decay**2 + added
        for _ in range(0 if dt is None else round((time - now) / dt)):
            mean, variance = mean * (1 - k * dt), variance * (1 - k * dt) ** 2 + c**2 * dt
        now, score = time, 0.0
        if not np.isnan(reading):
            total = variance + sd**2
            score = -0.5 * ((reading - mean) ** 2 / total + np.log(2 * np.pi * total))
            mean, variance = mean + variance / total * (reading - mean), variance * sd**2 / total
        rows.append((mean, variance, score))
    return np.array(rows)


def one_reaction(equation, rate, species, parameters=None, **tables):
    reactions = {"only": {"equation": equation, "rate": rate}}
    return bj.Model(species=species, parameters=parameters, reactions=reactions, **tables)


def final(result, name, what="mean"):
    return float(getattr(result, what)[name][-1])


def fixed_start(model):
    return model.set({f"{name}.sd": 0 for name in model.states})


def last(named, names):
    return np.array([named[name][-1] for name in names])


def assert_moments(result, mean, sd, reference_paths):
    """Within 4.5 combined standard errors at the last time."""
    names, spread = result.model.states, np.sqrt(1 / result.health.status.size + 1 / reference_paths)
    np.testing.assert_array_less(np.abs(last(result.mean, names) - mean), 4.5 * spread * np.array(sd))
    np.testing.assert_array_less(np.abs(last(result.sd, names) - sd), 4.5 * spread * np.array(sd) / np.sqrt(2))


def growth(law="monod(S, mu_max, Ks)", *, X=1.0, S=1.0, D=0.1, S_in=5.0, sensors=("X", "S"), k1=2.0, **parameters):
    """k1 S -> X in a chemostat, at the specific rate `mu`."""
    return bj.Model(
        reactor={"dilution": "D"},
        species={"S": {"initial": S, "feed": "S_in"}, "X": X},
        parameters={"k1": k1, **parameters},
        inputs={"D": D, "S_in": S_in},
        expressions={"mu": law},
        reactions={"growth": {"equation": "k1 S -> X", "rate": "mu * X"}},
        sensors={name: {} for name in sensors},
    )


def assert_exports(result, column):
    """A result becomes a table with this column, a dataset and a figure."""
    from matplotlib import pyplot

    np.testing.assert_array_equal(result.to_xarray()[column], result.to_dataframe()[column])
    figure = result.plot()
    assert figure.axes
    pyplot.close(figure)


def exact_run(model, times, sensors, **settings):
    """The ODE's solution, and an experiment whose readings of these quantities have no noise."""
    plan = bj.Experiment(times, **settings)
    truth = bj.simulate(model, experiment=plan, rtol=1e-10)
    return truth, plan.replace(samples={name: np.asarray(truth.mean[name]) for name in sensors})


def at(result, name, *times):
    return np.array([result.mean[name][np.abs(np.asarray(result.times) - time).argmin()] for time in times])


def drain():
    """S falls at the constant rate r, so it must be held at zero from t = 1 / r on."""
    return bj.Model(species={"S": 1}, parameters={"r": 1}, derivatives={"S": "-r"}, sensors={"S": {"sd": 0.1}})
