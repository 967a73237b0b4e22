"""Multiple-model estimation: filters side by side, weighed by how well each predicts."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp, ndtr

from bioreactor_jax.errors import InputError, located, unknown
from bioreactor_jax.filters.contract import Estimator, StepInfo
from bioreactor_jax.model.dynamics import State, Time
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.sensors import check_noise_levels
from bioreactor_jax.model.timeline import Knot
from bioreactor_jax.numerics import safe
from bioreactor_jax.numerics.random import Key, Purpose, Stream
from bioreactor_jax.numerics.summaries import Summary, mixed
from bioreactor_jax.numerics.trees import as_real, is_traced, real_type, record, static
from bioreactor_jax.results.base import Named, by_name
from bioreactor_jax.results.health import Health

RULES = ("recursive", "squared", "absolute")


class BankState(NamedTuple):
    members: tuple
    probabilities: jax.Array


@record
class Bank(Estimator):
    members: Named  # {label: (model or None, estimator)}
    switching: jax.Array | float
    rule: str = static()
    levels: tuple[float, ...] = static()

    def _with_models(self, model: Model) -> list[tuple[Model, Estimator]]:
        return [(variant or model, one) for variant, one in self.members.values()]

    def prepared(self, model: Model, run: Experiment, knots: Knot) -> "Bank":
        members = Named()
        for label, (variant, estimator) in self.members.items():
            with located(f"the member '{label}'"):
                if variant is not None:
                    variant = run.applied_to(variant)
                    check_noise_levels(variant, run.measured)
                    if variant.sensors != model.sensors or not {*variant.structure.quantities} >= {
                        *model.structure.quantities
                    }:
                        raise InputError(
                            "it needs the model's sensors, in their order, and all its states and expressions."
                        )
                members[label] = (variant, estimator.prepared(variant or model, run, knots))
        return dataclasses.replace(self, members=members)

    def init(self, model: Model, key: Key | Stream | None = None, first: Knot | None = None) -> BankState:
        states = []
        for number, (variant, estimator) in enumerate(self._with_models(model)):
            fork = None if key is None else Stream.from_key(key).fork(Purpose.MEMBER, number)
            states.append(estimator.init(variant if first is None else first.before(variant), fork))
        return BankState(tuple(states), jnp.full(len(states), 1 / len(states), real_type()))

    def begin(self, model: Model, first: Knot, key: Key | Stream | None) -> BankState:
        return self.init(model, key, first)

    def step(self, model: Model, state: BankState, knot: Knot) -> tuple[BankState, StepInfo]:
        states, infos = [], []
        for (variant, estimator), memory in zip(self._with_models(model), state.members, strict=True):
            memory, info = estimator.step(variant, memory, knot)
            rows = np.array([variant.structure.quantities.index(name) for name in model.structure.quantities])
            summary = Summary(info.summary.mean[rows], info.summary.sd[rows], None)  # type: ignore[arg-type]
            states.append(memory)
            infos.append(info._replace(summary=summary, probabilities=None, trace=None))
        each = jax.tree.map(lambda *parts: jnp.stack(parts), *infos)

        sampled, alive = knot.mask.any(), jnp.isfinite(each.summary.mean).any(1) & ~jnp.isnan(each.log_likelihood)
        share = self.switching * sampled
        prior = jnp.where(alive, (1 - share) * state.probabilities + share / len(infos), 0)
        prior = prior / prior.sum()
        joint = jnp.where(prior > 0, jnp.log(jnp.where(prior > 0, prior, 1)) + each.log_likelihood, -np.inf)
        predicted, predicted_sd = mixed(prior, each.predicted, each.predicted_sd)
        scores = joint
        if self.rule != "recursive":
            distance = jnp.abs(each.predicted - knot.readings) ** (2 if self.rule == "squared" else 1)
            scores = jnp.where(alive, -jnp.where(knot.mask, distance / (2 * predicted_sd**2), 0).sum(1), -np.inf)
        probabilities = jnp.where(sampled & (scores.max() > -np.inf), jax.nn.softmax(scores), prior)

        mean, sd = mixed(probabilities, each.summary.mean, each.summary.sd)
        info = StepInfo(
            Summary(mean, sd, _mixture_quantiles(model, probabilities, each.summary, self.levels)),
            jnp.where(sampled, logsumexp(joint), 0),
            predicted,
            predicted_sd,
            used=each.used.any(0),
            effective_size=each.effective_size[jnp.argmax(probabilities)],
            lost=jnp.where(alive, each.lost, 1) @ state.probabilities,
            health=Health(*each.health).overall(),
            probabilities=by_name(self.members, probabilities),
        )
        return BankState(tuple(states), probabilities), info

    def draw(self, model: Model, state: BankState, stream: Stream, paths: int, time: Time = 0.0) -> State:
        if any(variant is not None for variant, _ in self.members.values()):
            raise InputError("a forecast needs one model. Estimate with the likeliest member, and forecast from that.")
        pairs = zip(self._with_models(model), state.members, strict=True)
        draws = [estimator.draw(variant, memory, stream, paths, time) for (variant, estimator), memory in pairs]
        uniforms = stream.fork(Purpose.MEMBER).uniforms(0, paths, real_type())
        chosen = jnp.searchsorted(jnp.cumsum(state.probabilities), uniforms, side="right")
        return tuple(jnp.choose(chosen, options, mode="clip") for options in zip(*draws, strict=True))


def _mixture_quantiles(model: Model, probabilities: jax.Array, each: Summary, levels: tuple[float, ...]) -> jax.Array:
    """Return the quantiles of the members' Gaussian mixture, by bisection. A Newton step gives their derivative."""
    live = probabilities[:, None, None] > 0
    mean, sd = jnp.where(live, each.mean[..., None], 0), jnp.where(live, each.sd[..., None], 0)
    sd, wanted = (
        jnp.maximum(sd, 1e-12 * jnp.abs(mean) + jnp.finfo(sd.dtype).tiny ** 0.25),
        jnp.asarray(levels, sd.dtype),
    )

    def excess(value: jax.Array) -> jax.Array:
        return jnp.tensordot(probabilities, ndtr((value - mean) / sd), 1) - wanted

    def halve(_: jax.Array, ends: tuple) -> tuple:
        middle = (ends[0] + ends[1]) / 2
        low = excess(middle) < 0
        return jnp.where(low, middle, ends[0]), jnp.where(low, ends[1], middle)

    ends = ((mean - 9 * sd).min(0) + 0 * wanted, (mean + 9 * sd).max(0) + 0 * wanted)
    found = lax.stop_gradient(lax.fori_loop(0, 45, halve, lax.stop_gradient(ends))[0])
    gap, density = jax.jvp(excess, (found,), (jnp.ones_like(found),))
    found = found - (gap - lax.stop_gradient(gap)) / lax.stop_gradient(jnp.where(density > 0, density, 1))
    signed = dict(zip(model.states, model.structure.signed, strict=True))
    return jnp.where(
        np.array([signed.get(name, True) for name in model.structure.quantities])[:, None],
        found,
        safe.floor_at_zero(found),
    )


def bank(members: Mapping[str, Any], *, rule: str = "recursive", switching: float = 0.01) -> Bank:
    """Run estimators of rival models side by side. The estimate is their mixture, weighted by `probabilities`.

    Parameters
    ----------
    members : {label: estimator, or (model, estimator)}
        A member without a model uses the one given to `estimate`. A model of its own holds rival kinetics.
    rule
        "recursive" is Bayes' rule over all readings. "squared" and "absolute" have no memory: they weigh by
        exp(-e / (2 s^2)), where e is the latest error squared or its size, and s the sd of the bank's prediction.
    switching
        The probability, at each sample, that the truth is drawn anew from the members. Zero never lets a
        discarded member return.
    """
    if rule not in RULES:
        raise unknown("rule", rule, RULES)
    if not is_traced(switching) and not 0 <= switching <= 1:
        raise InputError(f"switching is a probability, got {switching}.")
    pairs = Named((label, member if isinstance(member, tuple) else (None, member)) for label, member in members.items())
    if not pairs or not all(
        len(pair) == 2 and isinstance(pair[1], Estimator) and pair[1].probabilistic for pair in pairs.values()
    ):
        raise InputError("a bank needs members, each an estimator or a pair (model, estimator).")
    levels = functools.reduce(set.union, (set(estimator.levels) for _, estimator in pairs.values()))
    return Bank(pairs, as_real(switching), rule, tuple(sorted(levels)))
