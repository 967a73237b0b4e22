"""Classic problems of optimal feeding, written as plain equations so that SciPy can judge them too."""

from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp


@cache
def _compiled(text):
    return compile(text, text, "eval")


class Case(NamedTuple):
    initial: dict
    expressions: dict
    slopes: dict
    objective: str
    plan: dict
    best: float
    signed: tuple = ()
    parameters: dict | None = None

    def model(self):
        import bioreactor_jax as bj  # A peer reads this file too, and has no such package.

        return bj.Model(
            species={name: {"initial": value, "signed": name in self.signed} for name, value in self.initial.items()},
            inputs=dict.fromkeys(self.plan["inputs"], 0.0),
            parameters=self.parameters,
            expressions=self.expressions,
            derivatives=self.slopes,
        )

    def scope(self, state, inputs, exp=np.exp):
        known = {"exp": exp, **(self.parameters or {}), **inputs, **dict(zip(self.initial, state, strict=True))}
        for name, text in self.expressions.items():
            known[name] = eval(_compiled(text), known)
        return known

    def drift(self, known):
        return [eval(_compiled(self.slopes[name]), known) for name in self.initial]

    def judged(self, run):
        """The objective and the worst breach, as a share of its bound, with no code of the package."""
        scope = self.scope

        def slope(_, state, inputs):
            return self.drift(scope(state, inputs))

        def breach(text, known):
            name, sign, bound = text.split()
            return np.max((known[name] - float(bound)) * (1 if sign == "<=" else -1)) / (
                float(bound) or self.initial[name]
            )

        edges = [*next(iter(run.schedules.values())).times, run.times.max()]
        state, worst = list(self.initial.values()), [0.0]
        for step, span in enumerate(pairwise(edges)):
            inputs = {name: schedule.values[step] for name, schedule in run.schedules.items()}
            path = solve_ivp(
                slope, span, state, "LSODA", np.linspace(*span, 400), args=(inputs,), rtol=1e-10, atol=1e-13
            ).y
            state = path[:, -1]
            worst += [breach(text, scope(path, inputs)) for text in self.plan.get("constraints", ())]
        worst += [breach(text, scope(state, inputs)) for text in self.plan.get("final_constraints", ())]
        return eval(self.objective, scope(state, inputs)), max(worst)


def steps(high, count):
    return {"between": (0, high), "count": count}


PROTEIN = Case(
    {"M": 0, "P": 0, "X": 1, "S": 5, "V": 1},
    {"mu": "21.87 * S / ((S + 0.4) * (S + 62.5))", "D": "F / V"},
    {
        "M": "4.75 * mu / (0.12 + mu) * (P - M) - D * M",
        "P": "S * exp(-5 * S) / (0.1 + S) * X - D * P",
        "X": "(mu - D) * X",
        "S": "-7.3 * mu * X + D * (20 - S)",
        "V": "F",
    },
    "M * V",
    {"until": 15, "inputs": {"F": steps(2, 15)}},
    32.286646,
)
INDUCED = Case(
    {"V": 1, "X": 0.1, "S": 40, "P": 0, "I": 0, "a": 1, "b": 0, "used": 0},
    {
        "h": "S / (14.35 + S + S**2 / 111.5)",
        "mu": "h * (a + 0.22 * b / (0.22 + I))",
        "k": "0.09 * I / (0.034 + I)",
        "D": "(F + G) / V",
    },
    {
        "V": "F + G",
        "X": "(mu - D) * X",
        "S": "100 * F / V - D * S - mu * X / 0.51",
        "P": "0.233 * h * (0.0005 + I) / (0.022 + I) * X - D * P",
        "I": "4 * G / V - D * I",
        "a": "-k * a",
        "b": "k * (1 - b)",
        "used": "G",
    },
    "P * V - Q * used",
    {"until": 10, "inputs": {"F": steps(1, 10), "G": steps(1, 10)}},
    6.148172,
    parameters={"Q": 0},
)
ETHANOL = Case(
    {"X": 1, "S": 150, "P": 0, "V": 10},
    {"mu": "0.408 / (1 + P / 16) * S / (0.22 + S)", "q": "1 / (1 + P / 71.5) * S / (0.44 + S)", "D": "F / V"},
    {"X": "(mu - D) * X", "S": "-10 * mu * X + D * (150 - S)", "P": "q * X - D * P", "V": "F"},
    "P * V",
    {"until": 63, "inputs": {"F": steps(12, 20)}, "final_constraints": ["V <= 200"]},
    20841.11,
)
PENICILLIN = Case(
    {"X": 1.5, "P": 0, "S": 0, "V": 7},
    {
        "mu": "0.11 * S / (0.006 * X + S)",
        "q": "0.0055 * S / (1e-4 + S + 10 * S**2)",
        "m": "0.029 * S / (1e-4 + S)",
        "D": "U / 500 / V",
    },
    {
        "X": "(mu - D) * X",
        "P": "q * X - 0.01 * P - D * P",
        "S": "-(mu / 0.47 + q / 1.2 + m) * X + D * (500 - S)",
        "V": "U / 500",
    },
    "P * V",
    {"until": 132, "inputs": {"U": steps(50, 10)}, "constraints": ["X <= 40", "S <= 25", "V <= 10"]},
    87.916,
)
INHIBITED = Case(
    {"X": 1, "S": 0.5, "P": 0, "V": 150},
    {"mu": "0.02 * S / (0.05 + S + S**2 / 5)", "D": "F / V"},
    {
        "X": "(mu - D) * X",
        "S": "-mu * X / Y - 0.004 * X / 1.2 + D * (S_in - S)",
        "P": "0.004 * X - D * P",
        "V": "F",
    },
    "P",
    {"until": 150, "inputs": {"F": steps(1, 15)}, "constraints": ["X <= 3.7", "S >= 0"]},
    1.682450,
    ("S",),
    {"Y": 0.5, "S_in": 200},
)
CASES = {
    "protein": PROTEIN,
    "induced": INDUCED,
    "costly inducer": INDUCED._replace(parameters={"Q": 2.5}, best=5.755102),
    "ethanol": ETHANOL,
    "penicillin": PENICILLIN,
    "inhibited": INHIBITED,
}

# The fed-batch example of do-mpc, for a predictive controller.
CONTROLLED = INHIBITED._replace(initial=INHIBITED.initial | {"V": 120})
CONTROL_LIMITS = ["X <= 3.7", "S >= -0.01", "P <= 3"]
SCENARIOS = {"Y": np.repeat([0.5, 0.4, 0.3], 3), "S_in": np.tile([200, 220, 180], 3)}
