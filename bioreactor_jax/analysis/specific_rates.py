"""Specific rates between samples, from the balances alone."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bioreactor_jax.analysis.algebra import Algebra
from bioreactor_jax.analysis.carrying import Pieces, carried_in
from bioreactor_jax.analysis.stoichiometry import biomasses
from bioreactor_jax.errors import InputError, collected_warnings, unknown
from bioreactor_jax.model import dynamics
from bioreactor_jax.model.checks import check_single
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.expression import Expression
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.sensors import exact_readings, has_noise_level
from bioreactor_jax.model.timeline import build_timeline
from bioreactor_jax.numerics.trees import take
from bioreactor_jax.results.base import Named, Result

if TYPE_CHECKING:
    import pandas
    from scipy.sparse import sparray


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
        """Each series with its unit, under its name in the table of results."""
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
    """The readings of one species in time order, with replicates averaged."""

    times: np.ndarray
    after: np.ndarray
    means: np.ndarray
    variances: np.ndarray


class _Cells(NamedTuple):
    """The biomass curve at the quadrature nodes.

    `terms` is the biomass times the quadrature weights, and `slopes` the Jacobian of its logarithm with respect to the
    readings.
    """

    points: _Points
    terms: np.ndarray
    slopes: "sparray"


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
    sizes = {name: np.abs(own.means).max() or 1.0 for name, own in points.items()}
    with collected_warnings() as of_flows:
        pieces = carried_in(applied, experiment, sizes)
    with np.errstate(all="ignore"):
        growth, cells = _growth(points[biomass], pieces, biomass)
        production = Named(
            (name, _production(own, pieces, name, cells)) for name, own in points.items() if name != biomass
        )
        integral = _integral(cells, pieces)
    if np.isnan(growth.value).any():
        cautions.append(f"No rate is given where {biomass} is zero or less, or where feeds or events add to it.")
    result = SpecificRates(
        applied, experiment, biomass, growth, production, integral, (*cautions, *dict.fromkeys(of_flows))
    )
    result.announce()
    return result


def _straight_line(model: Model, formula: Expression, times: np.ndarray) -> tuple[str, np.ndarray, np.ndarray] | None:
    """Return the species that a sensor reads, with its offset and gain at each time, or None unless linear in one."""
    read = model.structure.reads([formula]).intersection(model.states)
    if len(read) != 1 or (species := read.pop()) not in model.structure.declaration["species"]:
        return None
    algebra = Algebra(model.structure)
    written, symbol = algebra(formula), algebra.symbol(species)
    if species in algebra.reads(written, hidden=True) or written.diff(symbol, 2) != 0:
        return None
    scope = dynamics.evaluate(model, [np.zeros(())] * len(model.states), times, np)
    return species, scope(formula), scope(algebra.formula(written.diff(symbol)))


def _points(model: Model, run: Experiment) -> tuple[dict[str, _Points], list[str]]:
    knots, rows = build_timeline(model, run)
    knots, points, cautions = take(knots, rows), {}, []
    scope = dynamics.evaluate(knots.at(model), dynamics.initial_state(model, xp=np), knots.time, np)
    after = np.zeros(len(rows), bool) if run.after is None else run.after
    measured = [own for own in model.structure.sensors if own.name in run.measured]
    for sensor in sorted(measured, key=lambda own: own.measures.value not in model.states):
        line, readings = (
            _straight_line(knots.at(model), sensor.measures, knots.time),
            exact_readings(model, run, sensor.name),
        )
        if line is None or line[0] in points:
            if len(model.structure.reads([model.structure.signals[sensor.name]]).intersection(model.states)) == 1:
                cautions.append(f"'{sensor.name}' is not used: rates take one sensor that is linear in each species.")
            continue
        absolute, relative = (0 if level is None else scope(level) for level in (sensor.sd, sensor.relative_sd))
        variances = absolute**2 + (relative * readings) ** 2 + (0 if has_noise_level(sensor) else np.nan)
        species, offset, gain = line
        readings, variances = (readings - offset) / gain, variances / gain**2
        given = np.flatnonzero(~np.isnan(readings))
        keys, group = np.unique(np.c_[knots.time, after][given], return_inverse=True, axis=0)
        sizes, means, sums = (np.bincount(group, own) for own in (None, readings[given], variances[given]))
        if len(np.unique(keys[:, 0])) > 1:
            points[species] = _Points(keys[:, 0], keys[:, 1] > 0, means / sizes, sums / sizes**2)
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
        raise InputError(
            f"rates need a sensor that is linear in {named} and has no lag or bias, with readings at two times or more."
        )
    return named


def _growth(points: _Points, pieces: Pieces, biomass: str) -> tuple[Series, _Cells]:
    from scipy.sparse import coo_array

    carried, places, nodes = pieces.species[biomass], pieces.places(points.times, points.after), pieces.nodes
    (fading, added), spans = carried.between(places), np.diff(points.times)
    means = np.where(points.means > 0, points.means, np.nan)
    rates = (np.diff(np.log(means)) - fading) / spans
    rates = np.where((np.abs(added) <= 1e-9 * means[1:]) & np.isfinite(rates), rates, np.nan)
    shares = points.variances / means**2
    series = Series(points.times[:-1], points.times[1:], rates, np.sqrt(shares[1:] + shares[:-1]) / spans + 0 * rates)
    within = np.clip(np.searchsorted(points.times, nodes) - 1, 0, len(spans) - 1)
    since = nodes - points.times[within]
    curve = means[within] * np.exp(rates[within] * since + carried.at_nodes - carried.fading[places[within]])
    parts = np.append((1 - since / spans[within]) / means[within], since / spans[within] / means[within + 1])
    slopes = coo_array(
        (parts, (np.tile(np.arange(len(nodes)), 2), np.append(within, within + 1))), (len(nodes), len(means))
    )
    return take(series, spans > 0), _Cells(points, pieces.weights * curve, slopes)


def _summed(times: np.ndarray, pieces: Pieces, terms: np.ndarray) -> "sparray":
    """Return a sparse matrix (intervals, nodes) in which each row holds the terms of the nodes in that interval."""
    from scipy.sparse import csr_array

    within = np.searchsorted(times, pieces.nodes) - 1
    used = np.flatnonzero((within >= 0) & (within < len(times) - 1))
    return csr_array((terms[used], (within[used], used)), (len(times) - 1, len(terms)))


def _production(own: _Points, pieces: Pieces, name: str, cells: _Cells) -> Series:
    carried, places = pieces.species[name], pieces.places(own.times, own.after)
    fading, added = carried.between(places)
    # What is made early in an interval is diluted by the flows for the rest of it.
    ends = places[np.minimum(np.searchsorted(own.times, pieces.nodes), len(places) - 1)]
    sums = _summed(own.times, pieces, cells.terms * np.exp(carried.fading[ends] - carried.at_nodes))
    left, exposure = np.exp(fading), sums.sum(1)
    rates = (own.means[1:] - added - left * own.means[:-1]) / exposure
    of_cells = (sums @ cells.slopes).power(2) @ cells.points.variances * rates**2
    sds = np.sqrt(own.variances[1:] + left**2 * own.variances[:-1] + of_cells) / exposure
    first, last = cells.points.times[[0, -1]]
    covered = (own.times[:-1] >= first) & (own.times[1:] <= last) & (np.diff(own.times) > 0)
    return take(Series(own.times[:-1], own.times[1:], rates, sds), covered)


def _integral(cells: _Cells, pieces: Pieces) -> Series:
    times, variances = cells.points.times, cells.points.variances
    sums = _summed(times, pieces, cells.terms)
    changes = sums @ cells.slopes
    # A reading affects both the interval that it starts and the one that it ends.
    starting, ending = changes.diagonal(0), changes.diagonal(1)
    settled = np.cumsum((starting + np.append(0, ending[:-1])) ** 2 * variances[:-1])
    sds = np.sqrt(settled + ending**2 * variances[1:])
    return take(Series(np.full(len(sds), times[0]), times[1:], np.cumsum(sums.sum(1)), sds), np.diff(times) > 0)
