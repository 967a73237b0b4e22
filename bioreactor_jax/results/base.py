"""What all results share: named trajectories, tables, plots and warnings."""

import warnings
from collections import OrderedDict
from collections.abc import Hashable, Iterable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, NoReturn

import jax
import numpy as np

from bioreactor_jax.errors import BioreactorWarning, InputError, NumericalError, optional_module, unknown
from bioreactor_jax.model.experiment import Experiment
from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics.summaries import Summary
from bioreactor_jax.numerics.trees import is_traced, record, static
from bioreactor_jax.views import figure_of, html_of

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

BANDS = (0.05, 0.5, 0.95)
ENDS = {0.0: "lower", 1.0: "upper"}


class Named(OrderedDict):
    """Arrays by name, in the model's order."""

    def __missing__(self, key: object) -> NoReturn:
        raise KeyError(str(unknown("name", key, map(str, self))))


jax.tree_util.register_pytree_node(
    Named,
    lambda named: (list(named.values()), tuple(named)),
    lambda keys, leaves: Named(zip(keys, leaves)),  # noqa: B905
)


def by_name(names: Iterable[Hashable], rows: Iterable[object]) -> Named:
    return Named(zip(names, rows, strict=True))


def named_summary(names: Sequence[str], summary: Summary, levels: Sequence[float]) -> dict[str, Any]:
    """Return the `mean`, `sd` and `quantiles` of `Trajectories`, from a summary that has time on its first axis."""
    bands = Named((level, by_name(names, summary.quantiles[:, :, index].T)) for index, level in enumerate(levels))
    return {"mean": by_name(names, summary.mean.T), "sd": by_name(names, summary.sd.T), "quantiles": bands}


def checked_levels(levels: Iterable[float]) -> tuple[float, ...]:
    levels = tuple(sorted({float(level) for level in levels}))
    if not all(0 < level < 1 for level in levels):
        raise InputError(f"quantiles must lie between 0 and 1, got {levels}.")
    return levels


def xarray_module() -> ModuleType:
    return optional_module("xarray", "xarray", "to_xarray()")


class Result:
    """The base class of results. Each is a pytree, so that it passes through `jax.jit` and `jax.vmap`."""

    @property
    def warnings(self) -> list[str]:
        """What to know before trusting the numbers."""
        raise NotImplementedError

    @property
    def failure(self) -> str | None:
        """The reason why the result is unusable, or None if it is usable."""
        raise NotImplementedError

    def plot(self) -> "Figure":
        """Draw the result as a matplotlib figure."""
        return figure_of(self)

    def to_dataframe(self) -> "pandas.DataFrame":
        """The result as a table."""
        raise NotImplementedError

    def to_xarray(self) -> Any:
        """The result as an xarray Dataset. This needs the extra `xarray`."""
        return xarray_module().Dataset.from_dataframe(self.to_dataframe().rename_axis("name"))

    def _repr_html_(self) -> str:
        return html_of(self)

    def announce(self) -> None:
        """Raise the failure and issue the warnings. Under a JAX transformation, read them from the result later."""
        if is_traced(self):
            return
        if self.failure:
            raise NumericalError(self.failure)
        for message in self.warnings:
            warnings.warn(message, BioreactorWarning, stacklevel=3)


@record
class Trajectories(Result):
    """The distribution of every state and named expression at each time, in the model's units.

    Attributes
    ----------
    model, experiment : what was run
    times : array (times,)
    mean, sd : {name: array (times,)}
    quantiles : {level: {name: array (times,)}}
    uncertain : whether there is more than one path
    """

    model: Model
    experiment: Experiment
    times: jax.Array
    mean: Named
    sd: Named
    quantiles: Named
    uncertain: bool = static()

    @property
    def bounded(self) -> bool:
        """Whether the uncertainty is a pair of bounds, held as the quantiles 0 and 1, rather than a distribution."""
        return tuple(self.quantiles) == tuple(ENDS)

    def columns(self) -> dict[str, np.ndarray]:
        """`time`, then for each quantity NAME and, if uncertain, NAME_sd, NAME_q05 and so on, or its bounds."""
        columns = [("time", self.times)]
        for name, mean in self.mean.items():
            columns.append((name, mean))
            if self.uncertain:
                columns += [] if self.bounded else [(f"{name}_sd", self.sd[name])]
                for level, band in self.quantiles.items():
                    columns.append((f"{name}_{ENDS.get(level, f'q{100 * level:02g}')}", band[name]))
        table: dict[str, np.ndarray] = {}
        for title, values in columns:
            while title in table:  # A quantity may itself be called `time` or `X_sd`.
                title += "_"
            table[title] = np.asarray(values)
        return table

    def to_dataframe(self) -> "pandas.DataFrame":
        """A row for each time, with the `columns`."""
        import pandas

        return pandas.DataFrame(self.columns())

    def to_xarray(self) -> Any:
        """A Dataset of NAME (time) and, where there are such, NAME_sd (time), NAME_quantiles (quantile, time) and
        NAME_paths (path, time), each with its `units`. This needs the extra `xarray`."""
        arrays: dict[str, tuple] = {}
        paths = getattr(self, "paths", None)
        for name, mean in self.mean.items():
            parts: dict[str, tuple] = {"": (["time"], mean)}
            parts |= {"_sd": (["time"], self.sd[name])} if self.uncertain and not self.bounded else {}
            if self.uncertain and self.quantiles:
                parts["_quantiles"] = (["quantile", "time"], [band[name] for band in self.quantiles.values()])
            parts |= {} if paths is None else {"_paths": (["path", "time"], paths[name])}
            for suffix, (axes, values) in parts.items():
                title = name + suffix
                while title in (*arrays, "time", "quantile", "path"):
                    title += "_"
                arrays[title] = (axes, np.asarray(values), {"units": self.model.unit(name)})
        axes = {"time": ("time", np.asarray(self.times), {"units": self.model.time_unit})}
        return xarray_module().Dataset(arrays, axes | ({"quantile": list(self.quantiles)} if self.uncertain else {}))

    def __repr__(self) -> str:
        return f"{type(self).__name__} of {', '.join(self.mean)} at {np.shape(self.times)[-1]} times"
