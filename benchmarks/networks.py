"""A reaction network of any size, with mixed rate laws and irregular wiring."""

import numpy as np

import bioreactor_jax as bj

LAWS = (
    "monod({a}, k{i}, K{i}) * {b}",
    "haldane({a}, k{i}, K{i}, 20) * {b}",
    "k{i} * {a} * {b} / 4",
    "hill({a}, k{i}, K{i}, 2) * inhibition({c}, 5)",
    "k{i} * {a} * exp(-{c} / 10)",
)


def network(species: int) -> bj.Model:
    """In a chemostat. Each species turns into the next, at a rate that reads others. Every fifth is measured."""
    generator, names = np.random.default_rng(0), [f"C{index}" for index in range(species)]
    reactions, parameters = {}, {}
    for index, title in enumerate(names):
        roles = {"a": title, "b": names[(index + 1) % species], "c": generator.choice(names), "i": index}
        reactions[f"r{index}"] = {"equation": "2 {a} -> {b}".format(**roles), "rate": LAWS[index % 5].format(**roles)}
        parameters |= {f"k{index}": generator.uniform(0.1, 0.5), f"K{index}": generator.uniform(0.5, 2)}
    return bj.Model(
        species={title: {"initial": generator.uniform(1, 2), "sd": 0.02, "feed": 3} for title in names},
        parameters=parameters,
        reactions=reactions,
        reactor={"dilution": 0.2},
        noise={"size": 1e4},
        sensors={title: {"sd": 0.05} for title in names[::5]},
    )
