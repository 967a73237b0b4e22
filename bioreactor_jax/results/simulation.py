"""The result of a simulation, and the questions that it answers."""

from typing import Any, TypeVar

import jax
import numpy as np

from bioreactor_jax.errors import InputError, unknown
from bioreactor_jax.model.dynamics import State, scope_of
from bioreactor_jax.model.matter import volume_warnings
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.parser import as_expression
from bioreactor_jax.model.timeline import Knot, build_timeline
from bioreactor_jax.numerics.trees import namespace, record, static, take
from bioreactor_jax.results import answers
from bioreactor_jax.results.base import Named, Trajectories, by_name, checked_levels, named_summary
from bioreactor_jax.results.courses import range_warnings
from bioreactor_jax.results.diagnosis import causes, no_single_root, step_warnings
from bioreactor_jax.results.health import Health

Found = TypeVar("Found", answers.Answer, answers.Density)

# More explicit steps than this, beyond a few for each output time, suggest a stiff model.
MANY_STEPS = 20_000


@record
class Simulation(Trajectories):
    """The result of `simulate`. Summaries at each time cover the paths that have not failed by then.

    Attributes
    ----------
    paths : {name: array (paths, times)}, or None unless `keep_paths` was set
    final : {state: array (paths,)} at the latest time
    passage_times : {name: array (paths,)}, when each watched condition first held; infinite if it never did
    health : `status`, `clipped`, `coarseness` and `steps`, each an array (paths,)
    survivors : array (times,), the number of paths that have not failed
    """

    paths: Named | None
    final: Named
    passage_times: Named
    health: Health
    survivors: jax.Array
    method: str = static(default="")
    _certain: bool = static(default=False)  # Whether it is one path for which nothing was drawn.
    _between: tuple[str, ...] = static(default=())  # Network range warnings from a run on a finer time grid.

    def _of(self, answer: Found) -> Found:
        return answer._replace(error=np.zeros_like(answer.error)[()]) if self._certain else answer

    def sample(self, formula: object, time: float | None = None) -> np.ndarray:
        """A name or a formula on each path that has not failed: at the last time, or with `keep_paths` at any."""
        if self.method == "lna":
            raise InputError("the linear noise approximation has no paths. Read its mean, sd and quantiles.")
        times, model = np.asarray(self.times), self.model
        index = int(times.argmax() if time is None else np.abs(times - time).argmin())
        if time is not None and not np.isclose(times[index], time, rtol=1e-6, atol=0):
            raise InputError(f"t = {time:g} is not among the simulated times; the nearest is {times[index]:g}.")
        if self.paths is None and times[index] < times.max():
            raise InputError(f"only the last time is kept. To ask about t = {time:g}, simulate with keep_paths=True.")
        known = {name: np.asarray(values) for name, values in self.final.items()}
        if times[index] < times.max():
            known = {name: np.asarray(self.paths[name])[:, index] for name in self.mean}  # type: ignore[index]
        knot = _knot_at(self, index)
        expression = as_expression(formula)
        for name in expression.names.difference(known, model.values, model.structure.definitions, ["t"]):
            raise unknown("name", name, [*known, *model.structure.quantities, *model.structure.sources])
        with np.errstate(all="ignore"):
            values = scope_of(knot.at(model), {**known, "t": times[index]}, np)(expression)
        working = ~np.isnan(next(iter(known.values())))
        return np.broadcast_to(values, working.shape)[working]

    def average(self, formula: object, time: float | None = None) -> answers.Answer:
        """The mean of a name or a formula, with its Monte Carlo error."""
        return self._of(answers.mean(self.sample(formula, time)))

    def probability(self, condition: object, time: float | None = None) -> answers.Answer:
        """The probability that a condition such as "X < 0.01" holds at a time.

        For "at any time", see `first_passage`.
        """
        sample = self.sample(condition, time)
        return self._of(answers.share(np.count_nonzero(sample), len(sample)))

    def quantile(self, formula: object, level: float, time: float | None = None) -> answers.Answer:
        """A quantile of a name or a formula, with its Monte Carlo error."""
        return self._of(answers.quantile(self.sample(formula, time), *checked_levels([level])))

    def density(self, formula: object, time: float | None = None, bins: Any = None) -> answers.Density:
        """The density of a name or a formula, as a histogram with Monte Carlo errors."""
        return self._of(answers.density(self.sample(formula, time), bins))

    def first_passage(self, name: str) -> answers.Passage:
        """First-passage statistics of a condition given as `watch` to `simulate`.

        `mean[name]` is the probability that it has been met by each time.
        """
        if name not in self.passage_times:
            raise unknown("watched condition", name, self.passage_times)
        times = np.asarray(self.passage_times[name])
        return answers.Passage(*map(self._of, answers.passage(times[~np.isnan(times)])))

    @property
    def failure(self) -> str | None:
        if np.any(np.asarray(self.health.status) == 0):
            return None
        lost = np.min(np.asarray(self.times)[np.asarray(self.survivors) == 0], initial=np.max(np.asarray(self.times)))
        return f"the simulation failed before t = {lost:g}: {causes(self.health.status, self.model)}."

    @property
    def warnings(self) -> list[str]:
        health = jax.tree.map(np.asarray, self.health)
        messages = step_warnings(health, f"{np.count_nonzero(health.clipped)} path(s)")
        if failed := np.count_nonzero(health.status):
            messages.append(
                f"{failed} of {health.status.size} paths failed and are left out of the summaries from then on, "
                f"which may bias them: {causes(health.status, self.model)}."
            )
        switching = any(self.model.structure.switches)  # Closing in on each switch takes steps too.
        usual = MANY_STEPS * (10 if switching else 1) + 20 * np.size(self.times)
        if self.method == "explicit" and health.steps.max() > usual:
            messages.append(
                f"The explicit solver took {health.steps.max():.0f} steps. The result is accurate, but the model is "
                "probably stiff: solver='stiff' (--solver stiff) may be much faster."
            )
        finite = np.isfinite(list(map(np.asarray, self.mean.values()))) | (np.asarray(self.survivors) == 0)
        if not finite.all():
            undefined = [name for name, row in zip(self.mean, finite, strict=True) if not row.all()]
            unsolved = [name for name in undefined if name in self.model.structure.algebraic]
            reason = f": {no_single_root(self.model, unsolved)}" if unsolved else ""
            messages.append(f"Not finite at some times: {', '.join(undefined)}{reason}.")
        return messages + volume_warnings(self.model, [self.experiment]) + self._network_warnings

    @property
    def _network_warnings(self) -> list[str]:
        return list(self._between) or range_warnings(self)


def _knot_at(result: Simulation, index: int) -> Knot:
    timeline = build_timeline(result.model, jax.device_get(result.experiment))
    return take(timeline.knots, timeline.rows[index])


def assemble(
    model: Model,
    knots: Knot,
    rows: jax.Array | np.ndarray,
    outputs: tuple,
    final: State,
    health: Health,
    levels: tuple,
    uncertain: bool,
) -> Simulation:
    """Build a `Simulation` from `outputs`: the summary, the survivors and any kept values at each knot.

    The caller fills in the model, the experiment and the passage times.
    """
    (summary, survivors, values), xp = take(outputs, rows), namespace(final, health)
    if values is not None:
        values = by_name(model.structure.quantities, values.reshape(*values.shape[:2], -1).transpose(1, 2, 0))
    return Simulation(
        model=None,  # type: ignore[arg-type]
        experiment=None,  # type: ignore[arg-type]
        times=knots.time[rows],
        **named_summary(model.structure.quantities, summary, levels),
        uncertain=uncertain,
        paths=values,
        final=by_name(model.states, map(xp.atleast_1d, final)),
        passage_times=Named(),
        health=jax.tree.map(xp.atleast_1d, health),
        survivors=survivors,
    )
