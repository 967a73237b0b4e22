"""Specific rates between samples, from the balances alone."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bioreactor_jax.analysis.stoichiometry import biomasses
from bioreactor_jax.errors import InputError, collected_warnings, unknown
from bioreactor_jax.model import dynamics
from bioreactor_jax.model.checks import check_single
from bioreactor_jax.model.experiment import Experiment, with_more_times
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.sensors import exact_readings, has_noise_level
from bioreactor_jax.model.timeline import build_timeline
from bioreactor_jax.numerics.trees import take
from bioreactor_jax.results.base import Named, Result
from bioreactor_jax.simulation.ensemble import simulate

if TYPE_CHECKING:
    import pandas
    from scipy.sparse import sparray

NODES = 6  # Of Gauss's rule, between any two samples or events.


class Series(NamedTuple):
    """A value for each interval, with its standard error."""

    start: np.ndarray
    end: np.ndarray
    value: np.ndarray
    sd: np.ndarray


@dataclasses.dataclass(frozen=True, repr=False)
class SpecificRates(Result):
    """Each series has `start`, `end`, `value` and `sd`.

    Attributes
    ----------
    growth : the net specific growth rate
    production : {species: what is made of it, for each unit of biomass and time}. Uptake is negative
    integral : of the biomass concentration over time, from its first sample to each `end`
    """

    model: Model
    experiment: Experiment
    biomass: str
    growth: Series
    production: Named
    integral: Series
    cautions: tuple[str, ...]

    @property
    def series(self) -> dict[str, tuple[Series, str]]:
        """By the names of the table, each with its unit."""
        time, cells = self.model.time_unit, self.model.unit(self.biomass)
        named = {"mu": (self.growth, f"1/{time}" * bool(time))}
        for name, own in self.production.items():
            unit = self.model.unit(name)
            named[f"q_{name}"] = own, f"({unit}) / ({cells}) / {time}" * bool(unit and cells and time)
        return named | {f"integral_{self.biomass}": (self.integral, f"{cells} · {time}" * bool(cells and time))}

    def to_dataframe(self) -> "pandas.DataFrame":
        """A row for each quantity and interval."""
        import pandas

        parts = [{"quantity": name, **own._asdict(), "unit": unit} for name, (own, unit) in self.series.items()]
        return pandas.concat(map(pandas.DataFrame, parts), ignore_index=True)

    @property
    def failure(self) -> None:
        return None

    @property
    def warnings(self) -> list[str]:
        return list(self.cautions)

    def __repr__(self) -> str:
        return f"Specific rates of {self.experiment.name!r}: {', '.join(self.series)}"


class _Points(NamedTuple):
    """A species' readings, with replicates as their mean, in the order of time."""

    rows: np.ndarray
    times: np.ndarray
    after: np.ndarray
    means: np.ndarray
    variances: np.ndarray


class _Carried(NamedTuple):
    """Since a species' last sample: the share of that concentration that the flows have left, and what they added."""

    left: np.ndarray
    added: np.ndarray


def specific_rates(model: Model, experiment: Experiment, biomass: str | None = None) -> SpecificRates:
    """Specific growth, uptake and production rates between samples, and the integral of the biomass.

    No kinetics are used: the model gives only the reactor, its feeds and the sensors. The rates are corrected for all
    that flows, doses and samples do, and each is taken as constant between two samples. The standard errors come from
    the sensors' noise, to first order. `biomass` is by default the species that grows in the model's reactions.
    """
    applied = experiment.applied_to(model)
    check_single(applied, "specific_rates")
    points, cautions = _points(applied, experiment)
    biomass = _biomass(applied, biomass, points)
    moments = np.unique(
        np.concatenate([[event.time for event in experiment.events], *(own.times for own in points.values())])
    )
    moments = moments[(moments >= points[biomass].times[0]) & (moments <= points[biomass].times[-1])]
    offsets, shares = np.polynomial.legendre.leggauss(NODES)
    nodes = (moments[:-1, None] + np.diff(moments)[:, None] * (offsets + 1) / 2).ravel()
    weights = (np.diff(moments)[:, None] * shares / 2).ravel()
    with collected_warnings() as of_flows:
        carried = _carried(applied, with_more_times(experiment, nodes), points)
    with np.errstate(all="ignore"):
        growth, cells, slopes = _growth(points[biomass], carried[biomass], nodes)
        production = Named(
            (name, _production(own, carried[name], points[biomass], nodes, weights * cells, slopes))
            for name, own in points.items()
            if name != biomass
        )
        integral = _integral(points[biomass], nodes, weights * cells, slopes)
    if np.isnan(growth.value).any():
        cautions.append(f"No rate is given where {biomass} is zero or less, or where feeds or events add to it.")
    result = SpecificRates(
        applied, experiment, biomass, growth, production, integral, (*cautions, *dict.fromkeys(of_flows))
    )
    result.announce()
    return result


def _points(model: Model, run: Experiment) -> tuple[dict[str, _Points], list[str]]:
    knots, rows = build_timeline(model, run)
    knots, points, cautions = take(knots, rows), {}, []
    scope = dynamics.evaluate(knots.at(model), dynamics.initial_state(model, xp=np), knots.time, np)
    after = np.zeros(len(rows), bool) if run.after is None else run.after
    for sensor in (own for own in model.structure.sensors if own.name in run.measured):
        species, readings = str(sensor.measures.value), exact_readings(model, run, sensor.name)
        if species not in model.structure.declaration["species"] or species in points:
            if len(model.structure.reads([sensor.measures]).intersection(model.states)) == 1:
                cautions.append(
                    f"'{sensor.name}' is not used: rates take the first sensor that reads a species as it is."
                )
            continue
        absolute, relative = (0 if level is None else scope(level) for level in (sensor.sd, sensor.relative_sd))
        variances = absolute**2 + (relative * readings) ** 2 + (0 if has_noise_level(sensor) else np.nan)
        given = np.flatnonzero(~np.isnan(readings))
        keys, first, group = np.unique(np.c_[knots.time, after][given], True, True, axis=0)
        sizes, means, sums = (np.bincount(group, own) for own in (None, readings[given], variances[given]))
        if len(np.unique(keys[:, 0])) > 1:
            points[species] = _Points(given[first], keys[:, 0], keys[:, 1] > 0, means / sizes, sums / sizes**2)
    return points, cautions


def _biomass(model: Model, named: str | None, points: dict[str, _Points]) -> str:
    species = model.structure.declaration["species"]
    if named is None:
        if len(living := biomasses(model.structure)) != 1:
            raise InputError(f"say which species is the biomass: one of {', '.join(living or species)}.")
        named = living[0]
    if named not in species:
        raise unknown("species", named, species)
    if named not in points:
        raise InputError(f"rates need a sensor that reads {named} as it is, with readings at two times or more.")
    return named


def _carried(model: Model, run: Experiment, points: dict[str, _Points]) -> dict[str, _Carried]:
    """From the reactor without its reactions, in which each species is set to zero at its samples, or to its size."""
    structure, declaration = model.structure, model.declaration()
    species = declaration["species"]
    if structure.triggers or structure.reads([structure.volume_change, *structure.feeds.values()]) & species.keys():
        raise InputError("rates need flows that are known beforehand, with no [events] and no feedback from a species.")
    declaration["derivatives"] = {key: own for key, own in declaration["derivatives"].items() if key not in species}
    declaration.update(reactions={}, transfers={}, start={}, noise={}, solver="explicit")
    bare = Model(**declaration)
    sizes = {name: np.abs(own.means).max() or 1.0 for name, own in points.items()}
    listed = [{**event._asdict(), "withdraw": next(iter(event.withdraw.values()), None)} for event in run.events]

    def path(share: float) -> Named:
        resets: dict[tuple[bool, float], dict[str, float]] = {}
        for name, own in points.items():
            for moment in zip(own.after, own.times, strict=True):
                resets.setdefault(moment, {})[name] = share * sizes[name]
        # The reset for a sample that follows the events must in turn follow that sample.
        delay = 1e-11 * np.max(run.times)
        events = [{"time": time + delay * after, "set": own} for (after, time), own in resets.items()]
        return simulate(bare, experiment=run.replace(events=[*events, *listed]), rtol=1e-10).mean

    none, full = (path(share) for share in (0, 1))
    return {
        name: _Carried((np.asarray(full[name]) - np.asarray(none[name])) / sizes[name], np.asarray(none[name]))
        for name in points
    }


def _growth(cells: _Points, carried: _Carried, nodes: np.ndarray) -> tuple[Series, np.ndarray, "sparray"]:
    """Also the biomass at the nodes, and the slopes of its logarithm in the readings."""
    from scipy.sparse import coo_array

    ends, spans, means = cells.rows[1:], np.diff(cells.times), np.where(cells.means > 0, cells.means, np.nan)
    rates = np.log(means[1:] / (carried.left[ends] * means[:-1])) / spans
    rates = np.where((carried.added[ends] == 0) & np.isfinite(rates), rates, np.nan)
    shares = cells.variances / means**2
    series = Series(cells.times[:-1], cells.times[1:], rates, np.sqrt(shares[1:] + shares[:-1]) / spans + 0 * rates)
    within = np.searchsorted(cells.times, nodes) - 1
    since = nodes - cells.times[within]
    curve = carried.left[-len(nodes) :] * means[within] * np.exp(rates[within] * since)
    parts = np.append((1 - since / spans[within]) / means[within], since / spans[within] / means[within + 1])
    places = np.tile(np.arange(len(nodes)), 2), np.append(within, within + 1)
    return take(series, spans > 0), curve, coo_array((parts, places), (len(nodes), len(means)))


def _summed(times: np.ndarray, nodes: np.ndarray, terms: np.ndarray) -> "sparray":
    """(intervals, nodes): the terms of the nodes within each."""
    from scipy.sparse import csr_array

    within = np.searchsorted(times, nodes) - 1
    used = np.flatnonzero((within >= 0) & (within < len(times) - 1))
    return csr_array((terms[used], (within[used], used)), (len(times) - 1, len(nodes)))


def _production(
    own: _Points, carried: _Carried, cells: _Points, nodes: np.ndarray, terms: np.ndarray, slopes: "sparray"
) -> Series:
    left, added = take(carried, own.rows[1:])
    # What is made early in an interval is thinned by the flows for the rest of it.
    sums = _summed(own.times, nodes, terms / carried.left[-len(nodes) :])
    exposure = left * sums.sum(1)
    rates = (own.means[1:] - added - left * own.means[:-1]) / exposure
    of_cells = (sums @ slopes).power(2) @ cells.variances * (left * rates) ** 2
    sds = np.sqrt(own.variances[1:] + left**2 * own.variances[:-1] + of_cells) / exposure
    covered = (own.times[:-1] >= cells.times[0]) & (own.times[1:] <= cells.times[-1]) & (np.diff(own.times) > 0)
    return take(Series(own.times[:-1], own.times[1:], rates, sds), covered)


def _integral(cells: _Points, nodes: np.ndarray, terms: np.ndarray, slopes: "sparray") -> Series:
    sums = _summed(cells.times, nodes, terms)
    changes = sums @ slopes
    # A reading bears on the interval that it starts, and on the one that it ends.
    starting, ending = changes.diagonal(0), changes.diagonal(1)
    settled = np.cumsum((starting + np.append(0, ending[:-1])) ** 2 * cells.variances[:-1])
    sds = np.sqrt(settled + ending**2 * cells.variances[1:])
    starts = np.full(len(sds), cells.times[0])
    return take(Series(starts, cells.times[1:], np.cumsum(sums.sum(1)), sds), np.diff(cells.times) > 0)
