"""Identification that favours state estimation (Goffaux et al. 2007): give up some fit for more observability."""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bioreactor_jax.errors import InputError, NumericalError, unknown
from bioreactor_jax.identification import levenberg_marquardt
from bioreactor_jax.identification.fitting import placed
from bioreactor_jax.identification.misfit import Misfit
from bioreactor_jax.identification.problem import Group, Problem
from bioreactor_jax.identification.readers import OdeReader
from bioreactor_jax.identification.result import Fit, check_pooled
from bioreactor_jax.identification.unknowns import Unknowns
from bioreactor_jax.model import dynamics
from bioreactor_jax.model.declaration import VOLUME
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.timeline import Knot
from bioreactor_jax.numerics.blocks import mapped
from bioreactor_jax.numerics.derivatives import along_directions
from bioreactor_jax.numerics.random import Stream
from bioreactor_jax.numerics.trees import as_real, record, static, take
from bioreactor_jax.results.base import Named, by_name
from bioreactor_jax.results.health import Health
from bioreactor_jax.simulation.driver import walk
from bioreactor_jax.simulation.paths import Paths

COSTS = ("output-error", "weighted-sum", "product", "whitened-product")


class Compromise(NamedTuple):
    """The result of `for_estimation`. The values are biased on purpose, and so have no standard errors.

    `output_error` is chi2 over twice the number of sample times. `observability` is the mean observability penalty for
    the weighted-sum and output-error costs, and the smallest singular value for a product cost.
    """

    values: Named
    model: Model
    experiments: tuple[Experiment, ...]
    cost: float
    output_error: float
    observability: float


def _blocks(model: Model, online: list[str], states: list[str]) -> tuple[tuple[int, ...], ...]:
    """Return the states of each block of the canonical observability form, as indices.

    The first block is the measured states. Each later one holds those that first appear in the previous one's balances.
    """
    structure = model.structure

    def read_by(formulas: list) -> list[str]:
        return [state for state in states if structure.depends_on(formulas, [state])]

    blocks = [read_by([sensor.measures for sensor in structure.sensors if sensor.name in online])]
    while rest := set(states).difference(*blocks):
        rows = {model.states.index(state) for state in blocks[-1]}
        formulas = [structure.extra_drift[index] for index in rows]
        formulas += [
            part for c in structure.channels for index, amount in c.jump if index in rows for part in (c.rate, amount)
        ]
        blocks.append([state for state in read_by(formulas) if state in rest])
        if not 0 < len(blocks[-1]) <= len(blocks[-2]) or len(blocks[0]) > len(online):
            raise InputError(
                f"the on-line sensors do not put {', '.join(sorted(rest))} in canonical form. Use a product cost."
            )
    return tuple(tuple(map(model.states.index, block)) for block in blocks)


@record
class _Tradeoff:
    """The cost that trades fit against observability, written as a sum of squares for Levenberg-Marquardt."""

    fitting: Problem
    online: jax.Array | np.ndarray
    weight: jax.Array | np.ndarray
    cost: str = static()
    blocks: tuple[tuple[int, ...], ...] = static()

    @property
    def unknowns(self) -> Unknowns:
        return self.fitting.unknowns

    @property
    def in_lockstep(self) -> bool:
        return False

    def with_rtol(self, rtol: float) -> "_Tradeoff":
        return dataclasses.replace(self, fitting=self.fitting.with_rtol(rtol))

    def nameless(self) -> "_Tradeoff":
        return self

    def blank(self, count: int) -> Misfit:
        size = self.fitting.mask.size + sum(group.knots.sampled.size for group in self.fitting.groups)
        base = self.fitting.blank(count)
        return Misfit(
            np.zeros((count, size)),
            np.ones((count, size)),
            np.zeros((count, size, base.jacobian.shape[-1])),
            base.health,
            base.log_likelihood,
        )

    def _penalties(self, model: Model, group: Group) -> jax.Array:
        stepper: Any = self.fitting.reader.stepper  # type: ignore[union-attr]
        path = walk(
            Paths(stepper, Stream.from_key(0), group.knots.number, None, False, (), False), model, group.knots
        ).mean

        def at(state: jax.Array, knot: Knot) -> jax.Array:
            slopes = jax.jacfwd(lambda x: jnp.stack(dynamics.drift(knot.at(model), tuple(x), knot.time)))(state)
            parts = [slopes[np.ix_(rows, columns)] for rows, columns in zip(self.blocks, self.blocks[1:], strict=False)]
            return dynamics.like(sum([jnp.linalg.det(part.T @ part) ** -0.5 for part in parts]), state[0])

        return jax.vmap(at)(jnp.stack([path[name] for name in model.states], 1), group.knots)

    def _least_singular_value(self, model: Model, group: Group) -> jax.Array:
        """Return the smallest singular value of d(on-line outputs at all sample times)/d(initial state)."""
        knots = group.knots._replace(mask=group.knots.sampled[:, None] & self.online)
        start = dict(zip(model.states, dynamics.initial_state(model), strict=True))
        names = [model.states[index] for index in self.blocks[0]]

        def outputs(shift: jax.Array) -> tuple:
            moved = model.bind(
                {f"{name}.initial": start[name] + offset for name, offset in zip(names, shift, strict=True)}
            )
            readings, _ = self.fitting.reader(moved, knots, 1, 0)
            return readings.difference[0], readings.sd[0]

        _, slopes, sd = along_directions(outputs, jnp.zeros(len(names)))
        return jnp.linalg.svd(slopes / sd if self.cost == "whitened-product" else slopes, compute_uv=False)[-1]

    def parts(self, point: jax.Array) -> tuple[jax.Array, tuple]:
        """Return the residuals, and the pair (output error, measure of observability)."""

        def of_one(group: Group) -> tuple:
            model = self.fitting.model_at(group, point)
            readings, _ = self.fitting.reader(model, group.knots, 1, 0)
            measure = (
                self._least_singular_value(model, group) if "product" in self.cost else self._penalties(model, group)
            )
            return readings.difference[0] / lax.stop_gradient(readings.sd[0]), measure

        each = zip(*(mapped(of_one, group) for group in self.fitting.groups), strict=True)
        residuals, measures = (jnp.concatenate([part.ravel() for part in parts]) for parts in each)
        sampled = jnp.concatenate([group.knots.sampled.ravel() for group in self.fitting.groups])
        residuals = residuals / jnp.sqrt(2 * sampled.sum())
        if "product" in self.cost:
            return jnp.concatenate([residuals / measures.min(), 0 * sampled]), (residuals @ residuals, measures.min())
        penalties = jnp.where(sampled, measures, 1) / sampled.sum()
        extra = jnp.where(sampled & (self.weight > 0), jnp.sqrt(self.weight) * jnp.sqrt(penalties), 0)
        return jnp.concatenate([residuals, extra]), (residuals @ residuals, penalties @ sampled)

    def __call__(self, points: jax.Array) -> Misfit:
        residuals, columns, _ = mapped(lambda point: along_directions(self.parts, point), points)
        return Misfit(residuals, jnp.ones_like(residuals), columns.mT, Health.fresh((len(points),)), 0 * points[:, 0])


_parts = jax.jit(_Tradeoff.parts)


def for_estimation(fit: Fit, online: Iterable[str], *, cost: str = "weighted-sum", weight: Any = None) -> Any:
    """Adjust a least-squares fit of all sensors, so that the `online` ones alone reveal the state sooner.

    Parameters
    ----------
    cost
        "weighted-sum" adds to the output error `weight` times the mean of det(B'B)^-1/2, where B is the derivative
        of a block's balances with respect to the next block. "product" divides the root of the output error by the
        least singular value of d(on-line outputs)/d(initial state), and "whitened-product" first divides each
        output by its sd. "output-error" adds nothing. All depend on the units of the states.
    weight
        For the weighted sum. Several give a list of results, one for each: a sweep from which to choose.
    """
    check_pooled(fit, "for_estimation")
    online = [online] if isinstance(online, str) else list(online)
    for name in set(online).difference(fit.model.sensors):
        raise unknown("sensor", name, fit.model.sensors)
    if cost not in COSTS:
        raise unknown("cost", cost, COSTS)
    if (cost == "weighted-sum") == (weight is None) or np.any(np.less(0 if weight is None else weight, 0)):
        raise InputError("the weighted sum, and no other cost, takes a `weight` of zero or more.")
    if fit.problem.by_likelihood or not isinstance(fit.problem.reader, OdeReader):
        raise InputError("start from a least-squares fit, without a filter or fitted noise levels.")
    model = fit.model
    states = [name for name in model.states if name != VOLUME or "volume" not in model.structure.declaration["reactor"]]
    blocks = (tuple(map(model.states.index, states)),) if "product" in cost else _blocks(model, online, states)
    results = []
    for one_weight in np.atleast_1d(0.0 if weight is None else weight):
        problem: Any = _Tradeoff(fit.problem, np.isin(model.sensors, online), as_real(one_weight), cost, blocks)
        best = take(levenberg_marquardt.solve(problem, levenberg_marquardt.begin(problem, fit.point[None]), 300), 0)
        if best.failed:
            raise NumericalError(
                "the cost is not finite at the fit: at some sample the on-line sensors see nothing of a state."
            )
        values, total = problem.unknowns.values(best.point), float(best.misfit.chi2)
        measures = map(float, _parts(problem, best.point)[1])
        results.append(
            Compromise(
                by_name(fit.values, values),
                *placed(model, fit.experiments, problem.unknowns, values),
                total**0.5 if "product" in cost else total,
                *measures,
            )
        )  # type: ignore[call-arg]
    return results if np.ndim(weight) else results[0]
