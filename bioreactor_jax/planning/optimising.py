"""Choose the run that maximises or minimises an objective."""

from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from bioreactor_jax.analysis.sensor_forms import chosen_sensors
from bioreactor_jax.analysis.stoichiometry import at_start
from bioreactor_jax.errors import InputError, collected_warnings, unknown
from bioreactor_jax.identification.chains import Posterior
from bioreactor_jax.identification.prediction import fitted_curves, taken_over, with_fitted_values
from bioreactor_jax.identification.result import Fit
from bioreactor_jax.identification.summary import FitSummary, Ranges, beyond, ranges_along
from bioreactor_jax.model.constraints import TOLERATED, check_formula, parsed_gain
from bioreactor_jax.model.experiment import Experiment, drivers
from bioreactor_jax.model.expression import ZERO
from bioreactor_jax.model.members import changed_values
from bioreactor_jax.model.model import Model, Table
from bioreactor_jax.model.variation import varying_names, without_spread
from bioreactor_jax.numerics.random import Key, Purpose, host_generator
from bioreactor_jax.numerics.trees import is_traced
from bioreactor_jax.planning.limits import Limits
from bioreactor_jax.planning.nominal import solved
from bioreactor_jax.planning.optimum import Optimum
from bioreactor_jax.planning.outcome import Outcome
from bioreactor_jax.planning.plan import Plan
from bioreactor_jax.planning.replay import breaches
from bioreactor_jax.planning.robust import Hedging, hedged
from bioreactor_jax.planning.scoring import compared, priced
from bioreactor_jax.planning.search import CANDIDATES_PER_START
from bioreactor_jax.planning.starts import scattered
from bioreactor_jax.planning.uncertainty import Law, given_draws
from bioreactor_jax.progress import progress_bar
from bioreactor_jax.results.base import Named, by_name
from bioreactor_jax.results.simulation import Simulation
from bioreactor_jax.simulation.steppers.methods import STEPPERS, checked_count, choose_stepper

DRAWS, NOISY_DRAWS = 64, 256
SAMPLES = 10


def optimise(
    model: Model | Fit,
    *,
    maximise: str | None = None,
    minimise: str | None = None,
    until: Any = None,
    inputs: Table = None,
    events: Sequence[Mapping[str, object]] = (),
    set: Table = None,
    constraints: Iterable[str] = (),
    final_constraints: Iterable[str] = (),
    times: Any = None,
    sensors: Iterable[str] | None = None,
    present: Experiment | None = None,
    uncertainty: Fit | FitSummary | Posterior | Mapping[str, Any] | None = None,
    method: str = "ode",
    dt: float | None = None,
    probability: float | None = None,
    quantile: float | None = None,
    draws: int | None = None,
    solver: str | None = None,
    starts: int = 32,
    key: Key | None = None,
    progress: bool = False,
) -> Optimum:
    """Find the run that maximises or minimises a formula at its end.

    Write it as an `Experiment`, with `{"between": (lower, upper)}` in place of each number that is to be chosen.

    Parameters
    ----------
    model
        A model, or a fit: that brings its values, its covariance and the range of its data.
    maximise, minimise
        One of them, as a formula such as "P * V". For an integral, give the model a variable.
    until
        The duration, or a range for it.
    inputs, events, set
        An input `{"between": (0, 1), "count": 5}` is a profile of five equal steps, or of ramps with `"linear": True`.
    constraints, final_constraints
        Comparisons such as "S <= 25", which must hold throughout the run, or at its end.
    times, sensors
        The samples of the experiment that is returned; by default ten equal intervals, and all sensors.
    present
        The run that is done today, to be scored beside the plan.
    uncertainty
        A fit, a posterior, or `{name: array of draws}`. Arrays in the model are draws too.
    method, dt
        "sde", "tau-leap" or "ssa" adds the model's process noise. `dt` is as for `simulate`.
    probability
        The probability with which each limit must hold under uncertainty; by default 0.95.
    quantile
        Improve the value that only this share of the runs fail to reach, such as 0.1, in place of the mean.
    draws
        How many the search works on: by default 64, or 256 with process noise. Plans are scored on 4000 others.
    solver
        "explicit" or "stiff". By default the model's choice or, if it makes none, whichever suits the plans.
    starts, key
        How many searches to run, and the key or seed that scatters them and makes the draws.
    """
    fit = model if isinstance(model, Fit) else uncertainty if isinstance(uncertainty, Fit) else None
    summary = _summary(fit) if fit else uncertainty if isinstance(uncertainty, FitSummary) else None
    model = (model.model if isinstance(model, Fit) else model).up_to_date()
    if is_traced(model):
        raise InputError("optimise cannot run under jax.jit, jax.grad or jax.vmap. `limits` holds its sensitivities.")
    drawn = given_draws(model, None if isinstance(uncertainty, Fit | FitSummary) else uncertainty)
    model = model.bind({title: np.median(values) for title, values in model.varied.items()})
    model = summary.applied_to(model) if summary else model
    plan = _checked_plan(times, inputs, events, set, until)
    applied, (gain, sign) = plan.checked_model(model, name="plan"), parsed_gain(maximise, minimise)
    check_formula(applied, gain, "the objective")
    limits = Limits.of(applied, plan, constraints, final_constraints)
    sensors = chosen_sensors(model.structure, sensors) if sensors else model.sensors
    random = host_generator(Purpose.OPTIMISATION, key)
    acting = (drivers(applied) | applied.structure.reads([gain, *limits.margins])) - plan.settings(model)
    law, cautions = Law.of(applied, summary, drawn, acting, random), _fitted_apart(summary, acting)
    cautions += summary.cautions_for(law.fitted.titles) if summary and law.fitted else []
    if changed := [title for title in changed_values(applied) if title in acting]:
        cautions.append(
            f"{', '.join(changed)} no longer has the value that was fitted along with the network. Its errors then "
            "no longer make up for the network's, so the bands may be too wide."
        )
    model = without_spread(model, varying_names(model))  # `law` draws these values itself.
    hedging = _hedging(applied, law, bool(summary or drawn), method, dt, probability, quantile, draws)
    stepper = choose_stepper("ode", solver=solver).suited_to(applied)

    count = checked_count("starts", starts) if plan.labels else 1
    candidates, problem = (
        scattered(plan, count * CANDIDATES_PER_START, random),
        Outcome(model, plan, limits, stepper, None, gain),
    )
    with progress_bar("Optimising", count * (1 + bool(hedging)) + 1, progress) as done:
        open_solver = not (solver or model.structure.declaration["solver"])
        nominal = solved(problem, candidates, count, open_solver, not hedging, done)
        problem, best, course, replay = nominal.problem, nominal.best, nominal.course, nominal.replay
        runs = {"optimal": _experiment(plan, best.point, sensors)}
        if hedging:
            problem, best = hedged(nominal, hedging, candidates, random)
            runs = {"optimal": _experiment(plan, best.point, sensors), "nominal": runs["optimal"]}
            course = replay.course(runs["optimal"], float(plan.end(best.point)))
            done(count)
        if present is not None:
            runs["present"] = _present(present, fit, plan, float(plan.end(best.point)))
        comparison = compared(runs, replay, sign, hedging, random)

    ranges = summary.ranges if summary else {}
    cautions += [*nominal.cautions, *comparison.cautions, *_extrapolation(ranges, comparison.prediction)]
    # A plan that must keep its limits less than 90% of the time may well break them at the model's own values.
    cautions += [] if hedging and hedging.probability < 0.9 else breaches(problem.limits, course)
    priced_limits, range_prices = priced(problem, best, course)
    result = Optimum(
        model=model,
        experiment=runs["optimal"],
        choices=by_name(plan.labels, plan.values(best.point).tolist()),
        goal=_goal(maximise or minimise, sign, hedging),
        objective=comparison.scores["optimal"].objective.value,
        limits=priced_limits,
        breach=float(np.max(-course.margins / problem.limits.sizes[:, None], initial=0)),
        range_prices=range_prices,
        scores=comparison.scores,
        gains=comparison.gains,
        probability=hedging.probability if hedging else None,
        starts=np.array([-sign * end.loss if end.violation <= TOLERATED else np.nan for end in nominal.ends]),
        prediction=comparison.prediction,
        fitted_ranges=Named(ranges),
        constraints=limits.constraints,
        notes=tuple(_notes(applied, hedging)),
        cautions=tuple(cautions),
    )
    result.announce()
    return result


def _summary(fit: Fit) -> FitSummary:
    with collected_warnings():  # The fit has already given its warnings.
        return FitSummary.of(fit, [own.states for own in fitted_curves(fit)])


def _goal(formula: object, sign: int, hedging: Hedging | None) -> str:
    what = formula if isinstance(formula, str) else "the objective"
    if hedging:
        level = hedging.quantile and (hedging.quantile if sign > 0 else 1 - hedging.quantile)
        what = f"the {f'{100 * level:g}% quantile' if level else 'mean'} of {what}"
    return f"{'maximise' if sign > 0 else 'minimise'} {what}"


def _checked_plan(times: object, inputs: Table, events: Iterable, settings: Table, until: object) -> Plan:
    if until is None and times is None:
        raise InputError("say how long the run lasts, as in until=15 or until={'between': (10, 20)}.")
    plan = Plan.of(times, inputs, events, settings, until)
    if plan.free_times:
        raise InputError(
            "sample times do not change the objective. Give them as numbers, or choose them with `design`."
        )
    if not plan.has_open_end and plan.experiment(middle := np.full(len(plan.labels), 0.5)).times.max(
        initial=0
    ) > plan.end(middle):
        raise InputError("some sample times lie after `until`. Change one of them.")
    return plan


def _experiment(plan: Plan, point: np.ndarray, sensors: tuple[str, ...]) -> Experiment:
    run, end = plan.experiment(point, name="plan"), float(plan.end(point))
    times = run.times if len(run.times) else np.array([float(f"{end * k / SAMPLES:.12g}") for k in range(SAMPLES)])
    times = np.append(np.sort(times[times < end * (1 - 1e-9)]), end)
    return run.replace(times=times, samples=dict.fromkeys(sensors, np.full(len(times), np.nan)))


def _present(run: object, fit: Fit | None, plan: Plan, end: float) -> Experiment:
    """Return the present run, ready to score. It lasts as long as the plan, or its own time if the duration is open."""
    if not isinstance(run, Experiment):
        raise InputError(f"`present` is an Experiment, such as one from load_experiment; got {run!r}.")
    if fit is not None:  # Shared values are left unset, so that they can be drawn.
        shared = {title for title, label in taken_over(fit, run).items() if title == label}
        run = with_fitted_values(fit, run)
        run = run.replace(set={key: own for key, own in (run.formulas | run.numbers).items() if key not in shared})
    return run.replace(times=[run.times.max(initial=0) * plan.has_open_end or end], samples={})


def _fitted_apart(summary: FitSummary | None, acting: Container[str]) -> list[str]:
    titles = (
        {label.partition("[")[0] for label in summary.values if "[" in label} - summary.spreads.keys()
        if summary
        else ()
    )
    apart = sorted(title for title in titles if title in acting)
    return [
        f"{', '.join(apart)}: the fit has a value for each run and none for a new one, so the plan takes the "
        "model's own, as certain. Give the new run's under `set`."
    ] * bool(apart)


def _has_process_noise(model: Model) -> bool:
    return bool(model.structure.noisy_channels) or any(level != ZERO for level in model.structure.diffusion)


def _uncertain_starts(model: Model) -> list[str]:
    start = at_start(model)
    return [title for title in model.states if title in model.structure.quantities and start[f"{title}.sd"] > 0]


def _hedging(
    model: Model, law: Law, given: bool, method: str, dt: Any, probability: Any, quantile: Any, draws: int | None
) -> Hedging | None:
    if method not in STEPPERS:
        raise unknown("method", method, STEPPERS)
    choose_stepper(method, dt).suited_to(model)
    if method != "ode" and not _has_process_noise(model):
        raise InputError(
            f"the model has no process noise for the method '{method}' to add. Give it some under [noise]."
        )
    for label, level in {"probability": probability, "quantile": quantile}.items():
        if level is not None and not (isinstance(level, int | float | np.number) and 0.001 <= level <= 0.999):
            raise InputError(f"{label} must lie between 0.001 and 0.999, which the draws can resolve; got {level!r}.")
    if not (given or law.titles) and method == "ode":
        if probability is quantile is draws is None:
            return None
        if not _uncertain_starts(model):
            raise InputError(
                "nothing is uncertain, so there is no probability, quantile or draw. Pass a fit or an `uncertainty`, "
                "or a method with process noise."
            )
    count = checked_count(
        "draws", (law.outcomes or DRAWS if method == "ode" else NOISY_DRAWS) if draws is None else draws, 8
    )
    return Hedging(law, count, float(probability or 0.95), quantile, {"method": method, "dt": dt})


def _notes(model: Model, hedging: Hedging | None) -> list[str]:
    notes = []
    if hedging:
        sources = [*hedging.law.titles, *(f"the initial {title}" for title in _uncertain_starts(model))]
        listed = ", ".join(sources + ["the process noise"] * hedging.noisy) or "nothing that affects this plan"
        notes.append(f"Uncertain: {listed}.")
    if _has_process_noise(model) and not (hedging and hedging.noisy):
        notes.append("The model's process noise is left out. The method 'sde' includes it.")
    return notes


def _extrapolation(fitted: Ranges, prediction: Simulation) -> list[str]:
    if not fitted or not (left := beyond(fitted, ranges_along(prediction))):
        return []
    listed = "; ".join(
        f"{title} reaches {value:.4g}, and was from {fitted[title][0]:.4g} to {fitted[title][1]:.4g}"
        for title, value in left.items()
    )
    return [f"The plan leaves the range of the fitted data: {listed}. The bands allow for no fault of the model there."]
