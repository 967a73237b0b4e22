"""Find the named rate law that is nearest to a learnt rate."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from bioreactor_jax.errors import InputError, collected_warnings
from bioreactor_jax.identification.prediction import Curves, fitted_curves
from bioreactor_jax.identification.result import Fit
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.parser import parse_formula
from bioreactor_jax.model.scope import Scope
from bioreactor_jax.results.base import Named
from bioreactor_jax.results.courses import courses_along

# Each extra constant must remove the fraction `WORTH` of the error. Relative errors below `RESOLVED` count as equal.
WORTH, RESOLVED = 0.2, 0.005
MOST_DOUBT = 0.05
MOST_POINTS = 400


class Form(NamedTuple):
    """A candidate formula, in which `{size}` is a factor and each `{}` is a positive constant with a first guess."""

    text: str
    guesses: tuple[float, ...] = ()


class NearestLaw(NamedTuple):
    """A formula for a model file, and its RMS error relative to the RMS of the learnt rate."""

    formula: str
    error: float


def _forms(inputs: Mapping[str, np.ndarray]) -> Iterator[Form]:
    most = {title: own.max() for title, own in inputs.items() if own.min() >= 0 and np.ptp(own) > 1e-6 * own.max()}
    yield Form("{size}")
    for title, top in most.items():
        yield from (Form(f"{law}({title}, {{size}}, {{}})", (top / 4,)) for law in ("monod", "tessier", "blackman"))
        yield Form(f"haldane({title}, {{size}}, {{}}, {{}})", (top / 4, top))
        yield Form(f"hill({title}, {{size}}, {{}}, {{}})", (top / 4, 2))
        yield Form(f"logistic({title}, {{size}}, {{}})", (top,))
        yield from (Form(f"{{size}} * {text}", guesses) for text, guesses in _factors(title, top))
    for (title, top), (other, highest) in itertools.permutations(most.items(), 2):
        yield Form(f"contois({title}, {other}, {{size}}, {{}})", (top / 4 / highest,))
        yield Form(f"monod({title}, {{size}}, {{}}) * monod({other}, 1, {{}})", (top / 4, highest / 4))
        for text, guesses in _factors(other, highest):
            yield Form(f"monod({title}, {{size}}, {{}}) * {text}", (top / 4, *guesses))


def _factors(title: str, top: float) -> list[Form]:
    return [
        Form(f"inhibition({title}, {{}})", (top,)),
        Form(f"aiba({title}, {{}})", (1 / top,)),
        Form(f"exp({{}} * {title})", (3 / top,)),
        Form(f"levenspiel({title}, {{}}, {{}})", (2 * top, 1)),
    ]


def _fitted(form: Form, inputs: Mapping[str, np.ndarray], rate: np.ndarray) -> NearestLaw:
    from scipy.optimize import least_squares

    titles = [f"{'_' * max(map(len, inputs))}{place}" for place in range(len(form.guesses))]  # Unlike any input.
    formula, norm = parse_formula(form.text.format(*titles, size=1)), np.linalg.norm(rate) or 1

    def solved(logarithms: np.ndarray) -> tuple[float, np.ndarray]:
        constants = dict(zip(titles, form.guesses * np.exp(logarithms), strict=True))
        shape = np.nan_to_num(Scope({}, {**inputs, **constants}, xp=np)(formula) + 0 * rate, posinf=0, neginf=0)
        size = shape @ rate / (shape @ shape or 1)
        return size, (size * shape - rate) / norm

    with np.errstate(all="ignore"):
        starts = [np.zeros(len(titles)), np.where(np.arange(len(titles)), 0.0, -3)]
        ends = [least_squares(lambda at: solved(at)[1], at, bounds=(-9, 9), ftol=1e-4).x for at in starts if titles]
        best = min(ends or starts, key=lambda at: np.sum(solved(at)[1] ** 2))
        size, residuals = solved(best)
    text = form.text.format(*(f"{value:.4g}" for value in form.guesses * np.exp(best)), size=f"{size:.4g}")
    return NearestLaw(text, float(np.linalg.norm(residuals)))


def nearest_law(inputs: Mapping[str, np.ndarray], rate: np.ndarray, doubt: float = 0.0) -> NearestLaw:
    """Return the rate law nearest to `rate`. Errors well below `doubt`, its relative uncertainty, count as equal."""
    fits = [(len(form.guesses), _fitted(form, inputs, rate)) for form in _forms(inputs)]
    return min(fits, key=lambda pair: np.hypot(pair[1].error, max(doubt, RESOLVED)) / (1 - WORTH) ** pair[0])[1]


def inputs_along(curves: Sequence[Curves], titles: Sequence[str], at_samples: bool) -> dict[str, np.ndarray]:
    """Return the named inputs along `fitted_curves`: where there are readings if `at_samples`, else on the grids."""
    parts = []
    for own in (own.states for own in curves):
        read = ~np.isnan([*own.experiment.samples.values()]).all(0)
        model = own.experiment.applied_to(own.model)
        courses = courses_along(dataclasses.replace(own, model=model), titles)
        parts.append([courses[title][read == at_samples] for title in titles])
    return dict(zip(titles, np.hstack(parts), strict=True))


def rates_at(model: Model, title: str, inputs: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return the outputs of a network at these inputs, with shape (outputs, members, points)."""
    network, learnt = model.structure.networks[title], jax.device_get(model[title])
    members = np.arange(len(learnt.weights))[:, None]
    return network(np, learnt, members, *(inputs[given] for given in network.inputs))


def laws_along(model: Model, curves: Sequence[Curves]) -> Named:
    found = Named()
    for title, network in model.structure.networks.items():
        inputs = inputs_along(curves, network.inputs, False)
        inputs = {given: own[:: -(-len(own) // MOST_POINTS)] for given, own in inputs.items()}
        for output, rates in zip(network.outputs, rates_at(model, title, inputs), strict=True):
            doubt = np.sqrt(np.mean((rates - rates[0]) ** 2) / (np.mean(rates[0] ** 2) or 1))
            found[output] = nearest_law(inputs, rates[0], min(doubt, MOST_DOUBT))
    return found


def nearest_laws(fit: Fit) -> Named:
    """For each output of a trained network, the rate law or product of two that is nearest along the fitted runs.

    Returns {output: (formula, error)}, where the error is an RMS as a share of the rate's own. A law with more
    constants is chosen only if it is clearly nearer.
    """
    if not fit.model.structure.networks:
        raise InputError("this model has no [networks], whose rates could be compared with named laws.")
    with collected_warnings():  # The fit has already given its warnings.
        return laws_along(fit.model, fitted_curves(fit))
