"""Fit each run separately, for example the wells of a plate."""

import dataclasses
import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bioreactor_jax.errors import InputError, NumericalError, collected_warnings, unknown
from bioreactor_jax.identification.fitting import distinct_runs, fit
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.model import Model
from bioreactor_jax.progress import progress_bar
from bioreactor_jax.results.base import Named, Result

if TYPE_CHECKING:
    import pandas

_MOST_NAMED = 8


@dataclasses.dataclass(frozen=True, repr=False)
class Fits(Result):
    """Independent fits.

    Attributes
    ----------
    names : what was fitted
    experiments : all the runs
    fits : {run: Fit}, for those that could be fitted
    failures : {run: why not}
    """

    model: Model
    names: tuple[str, ...]
    experiments: tuple[Experiment, ...]
    fits: Named
    failures: dict[str, str]

    @property
    def labels(self) -> list[str]:
        return list(dict.fromkeys(heading for run in self.experiments for heading in run.labels))

    def columns(self) -> dict[str, np.ndarray]:
        """Return the table's columns: `run`, each NAME and NAME_sd, `chi2`, `readings`, `converged`, and the labels."""
        fits = [self.fits.get(run.name) for run in self.experiments]
        table = {"run": np.array([run.name for run in self.experiments])}
        for name in self.names:
            for suffix, key in (("", "values"), ("_sd", "sd")):
                table[name + suffix] = np.array([getattr(own, key)[name] if own else np.nan for own in fits])
        for key, lacking in (("chi2", np.nan), ("readings", 0), ("converged", False)):
            table[key + "_" * (key in table)] = np.array([getattr(own, key) if own else lacking for own in fits])
        for heading in self.labels:
            table[heading + "_" * (heading in table)] = np.array(
                [run.labels.get(heading, "") for run in self.experiments]
            )
        return table

    def determined(self) -> dict[str, np.ndarray]:
        """Return each value for every run, or NaN where its sd exceeds both its size and the runs' median size."""
        table = self.columns()
        sizes = {name: np.abs(table[name]) for name in self.names}
        limits = {name: np.maximum(own, np.nanmedian(own)) for name, own in sizes.items()}
        return {name: np.where(table[f"{name}_sd"] <= limits[name], table[name], np.nan) for name in self.names}

    def ranges(self) -> dict[str, tuple[int, float, float, float]]:
        """Return the count, minimum, median and maximum of the `determined` values of each name."""
        known = {name: values[~np.isnan(values)] for name, values in self.determined().items()}
        ends = {name: np.quantile(own if len(own) else [np.nan], [0, 0.5, 1]) for name, own in known.items()}
        return {name: (len(known[name]), low, median, high) for name, (low, median, high) in ends.items()}

    def to_dataframe(self) -> "pandas.DataFrame":
        """Return the `columns` as a table with a row for each run."""
        import pandas

        return pandas.DataFrame(self.columns())

    def groups(self, *labels: str) -> "pandas.DataFrame":
        """Group the runs by these labels. Return each group's size, and the mean and sd of its `determined` values."""
        for heading in set(labels or [""]).difference(self.labels):
            raise unknown("label", heading, self.labels)
        import pandas

        fitted = [run.name in self.fits for run in self.experiments]
        runs = [run for run in self.experiments if run.name in self.fits]
        values = pandas.DataFrame(self.determined())[fitted].reset_index(drop=True)
        keys = [pandas.Series([run.labels.get(heading, "") for run in runs], name=heading) for heading in labels]
        grouped = values.groupby(keys, sort=False)
        parts = {
            name + suffix: own[name]
            for name in self.names
            for suffix, own in (("", grouped.mean()), ("_sd", grouped.std()))
        }
        return pandas.DataFrame({"runs": grouped.size()} | parts)

    @property
    def failure(self) -> None:
        return None

    @property
    def warnings(self) -> list[str]:
        """One message for each kind of warning. It lists the runs affected, and quotes the figures of the first."""
        kinds: dict[str, list[tuple[str, str]]] = {}
        told = [(run, f"It could not be fitted: {reason}") for run, reason in self.failures.items()]
        for run, message in (*told, *((run, text) for run, own in self.fits.items() for text in own.warnings)):
            kinds.setdefault(re.split(r"[:\d]", message.replace("chi2", "chi"))[0][:25], []).append((run, message))
        messages = []
        for (first, message), *others in kinds.values():
            listed = ", ".join(run for run, _ in others[:_MOST_NAMED]) + (", ..." if others[_MOST_NAMED:] else ".")
            messages.append(f"{first}: {message}" + f" Likewise for {len(others)} more: {listed}" * bool(others))
        return messages

    def __repr__(self) -> str:
        width = max(map(len, self.names))
        lines = [f"{len(self.fits)} of {len(self.experiments)} runs fitted"]
        lines.append(f"{'':{width}}  {'determined':>10}  {'least':>10}  {'median':>10}  {'most':>10}")
        for name, figures in self.ranges().items():
            cells = "  ".join(f"{figure:10.4g}" for figure in figures)
            lines.append(f"{name:{width}}  {cells}  {self.model.unit(name)}".rstrip())
        return "\n".join(lines)


def fit_each(
    model: Model,
    experiments: Experiment | Sequence[Experiment],
    free: str | Iterable[str],
    *,
    progress: bool = False,
    **options: Any,
) -> Fits:
    """Fit `free` to each run separately, with the `options` of `fit`. A run that fails is reported and skipped."""
    runs, free = distinct_runs(experiments), [free] if isinstance(free, str) else list(free)
    for title in model.structure.networks.keys() & free:
        raise InputError(f"the network '{title}' is learnt from all runs together, not from each by itself.")
    fits, failures, errors = Named(), {}, []
    with progress_bar("Fitting", len(runs), progress) as done:
        for run in runs:
            try:
                with collected_warnings():
                    fits[run.name] = fit(model, run, free, **options)
            except (InputError, NumericalError) as error:
                failures[run.name] = str(error)
                errors.append(error)
            done(1)
    if not fits:
        raise errors[0]
    result = Fits(model, tuple(next(iter(fits.values())).values), tuple(runs), fits, failures)
    result.announce()
    return result
