"""Draws from a posterior, and whether their chains can be trusted."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from bioreactor_jax.errors import optional_module
from bioreactor_jax.numerics.trees import record
from bioreactor_jax.results.base import Named, Result, xarray_module

if TYPE_CHECKING:
    import pandas
    import xarray


def convergence(draws: np.ndarray) -> tuple[float, float]:
    """Return split R-hat and the effective sample size of an array (chains, draws).

    The sample size comes from Geyer's initial positive sequence.
    """
    length = draws.shape[1] // 2
    halves = np.vstack([draws[:, :length], draws[:, -length:]])
    spectrum = np.fft.rfft(halves - halves.mean(1, keepdims=True), 2 * length)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2)[:, :length].mean(0) / (length - 1)
    total = covariance[0] * (length - 1) / length + halves.mean(1).var(ddof=1)
    if covariance[0] == 0:
        return np.inf, 1.0
    pairs = (1 - (covariance[0] - covariance) / total)[: length - length % 2].reshape(-1, 2).sum(1)
    return (total / covariance[0]) ** 0.5, halves.size / max(2 * pairs[np.cumprod(pairs > 0) > 0].sum() - 1, 0.3)


@record
class Posterior(Result):
    """Posterior draws. `draws` is {name: array (chains, draws)}. `acceptance` and `divergent` have the same shape."""

    draws: Named
    acceptance: Array | np.ndarray
    divergent: Array | np.ndarray

    def to_dataframe(self) -> "pandas.DataFrame":
        """Return a table with a row for each value: its mean, sd, 95% interval and convergence diagnostics."""
        import pandas

        rows = {
            name: (draws.mean(), draws.std(), *np.quantile(draws, [0.025, 0.975]), *convergence(draws))
            for name, draws in self.draws.items()
        }
        return pandas.DataFrame.from_dict(
            rows, orient="index", columns=["mean", "sd", "lower", "upper", "r_hat", "effective_draws"]
        )

    def to_xarray(self) -> "xarray.Dataset":
        """A Dataset with an array (chain, draw) for each value. This needs the extra `xarray`."""
        return xarray_module().Dataset(
            {name: (("chain", "draw"), np.asarray(draws)) for name, draws in self.draws.items()}
        )

    def to_arviz(self) -> Any:
        """Return the draws for ArviZ's plots and diagnostics. ArviZ allows no "/" in a name, so that becomes "_"."""
        arviz = optional_module("arviz", "bayes", "Export to ArviZ")
        draws: dict[str, np.ndarray] = {}
        for name, values in self.draws.items():
            title = name.replace("/", "_")
            while title != name and (title in draws or title in self.draws):
                title += "_"
            draws[title] = values
        groups = {
            "posterior": draws,
            "sample_stats": {"diverging": self.divergent, "acceptance_rate": self.acceptance},
        }
        return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)

    @property
    def failure(self) -> str | None:
        return None if self.acceptance.any() else "no proposal was accepted. Check the fit, or use more particles."

    @property
    def warnings(self) -> list[str]:
        messages, checks = [], {name: convergence(draws) for name, draws in self.draws.items()}
        if slow := [name for name, (r_hat, effective) in checks.items() if r_hat > 1.05 or effective < 100]:
            messages.append(f"The chains have not mixed for {', '.join(slow)}. Take more draws, or more particles.")
        if divergent := np.count_nonzero(self.divergent):
            messages.append(f"{divergent} trajectories diverged, so a part of the posterior may be missing.")
        return messages

    def __repr__(self) -> str:
        return repr(self.to_dataframe())
