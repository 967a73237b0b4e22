"""The linear noise approximation: the ODE, and a Gaussian about it whose covariance obeys P' = F P + P F' + Q."""

from typing import Any

import numpy as np

from bioreactor_jax.model.model import Model
from bioreactor_jax.model.timeline import Knot
from bioreactor_jax.numerics.trees import record, static
from bioreactor_jax.results.health import Health
from bioreactor_jax.results.simulation import Simulation, assemble
from bioreactor_jax.simulation.gaussian.moments import MomentSolver, after_event, gaussian_summary, initial_belief


@record
class LinearNoise:
    solver: MomentSolver
    rows: Any
    levels: tuple[float, ...] = static()

    def begin(self, model: Model, first: Knot) -> tuple:
        belief = initial_belief(first.before(model))
        return belief, belief.mean, Health.fresh(())

    def visit(self, model: Model, carry: tuple, knot: Knot) -> tuple[tuple, tuple]:
        belief, later = self.solver.cross_to(knot, model, carry[0])
        health = carry[2].then(later)
        summary = gaussian_summary(knot.at(model), self.solver.rule, belief, knot.time, self.levels)
        return (after_event(model, belief, knot), belief.mean, health), (
            summary,
            (health.status == 0).astype(np.int32),
            None,
        )

    def finish(self, model: Model, carry: tuple, outputs: tuple, knots: Knot) -> Simulation:
        return assemble(model, knots, self.rows, outputs, carry[1], carry[2], self.levels, uncertain=True)
