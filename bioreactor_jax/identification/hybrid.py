"""Fit a model whose unknown rates are networks."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from bioreactor_jax.analysis.stoichiometry import at_start
from bioreactor_jax.errors import collected_warnings
from bioreactor_jax.identification.information import information_from
from bioreactor_jax.identification.network_fit import NetworkFit
from bioreactor_jax.identification.network_problem import NetworkProblem
from bioreactor_jax.identification.network_scales import Constants, measured_ranges, never_vary, with_input_scales
from bioreactor_jax.identification.prediction import CERTAIN, curves_of, with_grids
from bioreactor_jax.identification.problem import Problem
from bioreactor_jax.identification.result import Starts
from bioreactor_jax.identification.training import MEMBERS, MOST_STAGES, ROUGH, Trained, Trainer, folds
from bioreactor_jax.identification.unknowns import Unknowns, placed
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.networks import Learnt
from bioreactor_jax.progress import progress_bar
from bioreactor_jax.results.base import by_name
from bioreactor_jax.results.courses import network_inputs


def afresh(model: Model, titles: Sequence[str]) -> Model:
    """Return the model with these networks untrained, so that they keep nothing of runs that are now held out."""
    declaration = model.declaration()
    for entry in map(declaration["networks"].get, titles):
        entry.pop("trained", None)
        entry["member"] = 0
    return Model(**declaration)


def network_fit(
    model: Model,
    runs: list[Experiment],
    problem: Problem,
    titles: Sequence[str],
    seeds: int,
    iterations: int,
    rescale: bool,
    random: np.random.Generator,
    progress: bool,
) -> NetworkFit:
    """Train the networks named in `titles`, together with the ordinary unknowns of `problem`."""
    networks = {title: model.structure.networks[title] for title in titles}
    held_out, ordinary = folds(problem, seeds, [run.times for run in runs]), problem.unknowns
    measured = {title: measured_ranges(model, runs, network) for title, network in networks.items()}
    with progress_bar("Training", 2 + MOST_STAGES + -(-MEMBERS // seeds), progress) as done:
        whole = NetworkProblem.of(problem.with_rtol(ROUGH), _with_known_scales(model, runs, measured))
        start = np.r_[ordinary.point(ordinary.start), np.zeros(sum(network.size for network in networks.values()))]
        typical = np.concatenate([model[title].scale for title in titles])
        constants = Constants(whole, networks, seeds)
        whole, start, chi2 = constants.fitted(start, typical)
        all_measured = not any(np.isnan(own).any() for own in measured.values())
        reached = measured if all_measured else _ranges(model, runs, ordinary, whole, start)
        frozen, cautions, learnt = np.zeros(len(start), bool), [], {}
        for title, network in networks.items():
            ranges = np.where(np.isnan(measured[title]), reached[title], measured[title])
            learnt[title] = with_input_scales(model, network, whole.learnt[title], ranges)
            for place in np.flatnonzero(never_vary(ranges)):
                frozen[whole.slices[title]][[place, *network.layers[0][0][:, place]]] = True
                fading = ", except that an output goes to zero with it" * any(place in own for own in network.vanishing)
                cautions.append(
                    f"The input {network.inputs[place]} never varies in these runs: it is {ranges[place, 0]:.4g}. So "
                    f"the network '{title}' ignores it{fading}. Add runs in which it differs, or remove it."
                )
        done(1)
        whole = whole.scaled(learnt)
        trained = Trainer(whole, networks, start, frozen, seeds, random).trained(chi2, held_out, iterations, done)

    values = ordinary.values(trained.members[:, : len(ordinary.labels)])
    shared = {label: own for label, own in zip(ordinary.labels, values.T, strict=True) if label in ordinary.titles}
    for title, ranges in _ranges(model, runs, ordinary, whole, trained.members[0]).items():
        weights = trained.members[:, whole.slices[title]]
        learnt[title] = learnt[title]._replace(weights=weights, ranges=ranges, values=shared)
    blind = information_from(trained.misfit.root_information[:, [*range(len(ordinary.labels)), *constants.gains]])
    return _concluded(
        model.set(learnt), runs, problem, trained, np.asarray(blind.undetermined), rescale, titles, cautions
    )


def _with_known_scales(model: Model, runs: Sequence[Experiment], measured: dict[str, np.ndarray]) -> dict[str, Learnt]:
    """Return constant networks, with input scales from the readings or, failing those, from the initial values.

    A constant output needs only the scale of an input with which it vanishes.
    """
    found, starts = {}, [at_start(run.applied_to(model)) for run in runs]
    for title, read in measured.items():
        network = model.structure.networks[title]
        guesses = np.array([[0, max(abs(float(start[given])) for start in starts)] for given in network.inputs])
        ranges = np.where(np.isnan(read), guesses, read)
        found[title] = with_input_scales(model, network, network.constant(np.zeros(len(network.outputs))), ranges)
    return found


def _ranges(
    model: Model, runs: Sequence[Experiment], ordinary: Unknowns, whole: NetworkProblem, point: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the minimum and maximum of each input along the runs, as {network: array (inputs, 2)}."""
    learnt = {
        title: whole.learnt[title]._replace(weights=point[None, places]) for title, places in whole.slices.items()
    }
    model, placed_runs = placed(model.set(learnt), runs, ordinary, ordinary.values(point[: len(ordinary.labels)]))
    settings = {"solver": whole.reader.stepper.solver, "rtol": 1e-5}  # type: ignore[union-attr]
    with collected_warnings():
        courses = [curves_of(model, run, None, CERTAIN, None, settings).states for run in with_grids(placed_runs)]
    taken = [network_inputs(dataclasses.replace(own, model=own.experiment.applied_to(model))) for own in courses]
    joined = {title: np.concatenate([own[title] for own in taken]) for title in taken[0]}
    return {
        title: np.array([(np.nanmin(joined[given]), np.nanmax(joined[given])) for given in network.inputs])
        for title, network in model.structure.networks.items()
        if title in learnt
    }


def _concluded(
    model: Model,
    runs: list[Experiment],
    problem: Problem,
    trained: Trained,
    undetermined: np.ndarray,
    rescale: bool,
    titles: Sequence[str],
    cautions: list[str],
) -> NetworkFit:
    """Build the result. `undetermined` marks the values whose change can be offset by rescaling a network's output."""
    unknowns, readings = problem.unknowns, problem.mask.sum()
    labels, count = unknowns.labels, len(unknowns.labels)
    misfit = trained.misfit._replace(jacobian=trained.misfit.jacobian[:, :count])
    values = np.clip(unknowns.values(trained.members[:, :count]), unknowns.lower, unknowns.upper)
    covariance = (values[1:] - values[0]).T @ (values[1:] - values[0]) / MEMBERS
    sd = np.where(undetermined[:count], np.inf, np.sqrt(np.diag(covariance)))
    residuals = np.where(problem.mask, -misfit.difference / misfit.sd, np.nan)
    fitted_model, fitted_runs = placed(model, runs, unknowns, values[0])
    return NetworkFit(
        values=by_name(labels, values[0]),
        sd=by_name(labels, sd),
        covariance=np.where(np.isinf(sd[:, None] + sd), np.nan, covariance),
        bounds=by_name(labels, np.stack([unknowns.lower, unknowns.upper], 1)),
        chi2=misfit.chi2,
        log_likelihood=misfit.rescaled_likelihood(readings) if rescale else misfit.log_likelihood,
        readings=readings,
        converged=trained.converged,
        model=fitted_model,
        experiments=fitted_runs,
        residuals=tuple(by_name(model.sensors, residuals[place].T) for place in problem.places),
        starts=Starts.of(unknowns, trained.seeds),
        problem=problem,
        point=trained.members[0, :count],
        misfit=misfit,
        rescaled=rescale,
        members=by_name(labels, values.T),
        stages=trained.stages,
        effective_size=trained.freedom,
        networks=tuple(titles),
        cautions=tuple(cautions),
    )
