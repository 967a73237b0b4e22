"""The result of a closed loop."""

import dataclasses
from typing import Any

import jax
import numpy as np

from bioreactor_jax.model.constraints import TOLERATED
from bioreactor_jax.model.matter import volume_warnings
from bioreactor_jax.model.model import Model
from bioreactor_jax.numerics.trees import record
from bioreactor_jax.results import answers
from bioreactor_jax.results.base import Named, Trajectories
from bioreactor_jax.results.courses import range_warnings
from bioreactor_jax.results.diagnosis import causes, step_warnings
from bioreactor_jax.results.health import Health


@record
class ClosedLoop(Trajectories):
    """The result of `control`. Beside the plant's quantities it holds, at each sample, the input from then on,
    INPUT_wanted (the same before saturation), `setpoint`, `error`, and NAME_adapted for each adapted parameter.
    A predictive controller gives `failed` and, with limits, `breach`. An economic one has an `objective` in place of
    the set point and the error.

    Attributes
    ----------
    tracking_error : array (paths,), the RMS over time of the set point minus the plant's true output
    mean_input, effort : arrays (paths,), the input's mean over time, and the sum of the sizes of its moves
    saturated, held : arrays (paths,), the shares of the time at a bound, and with the last input kept by a guard
    locked : array (paths,), whether the input sat at a bound for the last quarter while the error did not shrink
    washed_out : array (paths,), whether the condition for washout held at any sample
    mean_output : array (paths,), the mean over time of the plant's true output, or of an economic objective
    failed : array (paths,), the share of the time for which a predictive controller had flagged its step
    breach : array (paths,), the plant's largest violation of a limit at a sample, as a fraction of that limit
    paths : {name: array (paths, times)}, or None unless `keep_paths` was set
    """

    tracking_error: jax.Array
    mean_input: jax.Array
    effort: jax.Array
    saturated: jax.Array
    held: jax.Array
    locked: jax.Array
    washed_out: jax.Array
    paths: Named | None
    health: Health
    controller: Any
    mean_output: Any = None
    failed: Any = None
    breach: Any = None
    _believed: Model | None = None  # The controller's model, if it has networks.

    @property
    def washout(self) -> answers.Answer:
        """The probability of washout, with its Monte Carlo error."""
        share = answers.share(np.count_nonzero(self.washed_out), np.size(self.washed_out))
        return share if self.uncertain else share._replace(error=np.nan)

    @property
    def scores(self) -> dict[str, answers.Answer]:
        """The means over the paths that did not fail, with their Monte Carlo errors."""
        working = np.asarray(self.health.status) == 0
        names = ["tracking_error" if self.controller.tracks else "mean_output", "mean_input", "effort", "saturated"]
        names += ["failed"] * self.controller.iterates + ["breach"] * bool(getattr(self.controller, "constraints", ()))
        means = {
            name.replace("failed", "failed_steps"): answers.mean(np.asarray(getattr(self, name))[working])
            for name in names
        }
        return means | {"washout": self.washout}

    @property
    def failure(self) -> str | None:
        return (
            None
            if np.any(np.asarray(self.health.status) == 0)
            else f"the closed loop failed: {causes(self.health.status, self.model)}."
        )

    @property
    def warnings(self) -> list[str]:
        health, title = jax.device_get(self.health), self.controller.input
        count, messages = health.status.size, step_warnings(health, f"{np.count_nonzero(health.clipped)} path(s)")
        if failed := np.count_nonzero(health.status):
            messages.append(
                f"{failed} of {count} paths failed and are left out from then on: {causes(health.status, self.model)}."
            )
        remedy = "Check the sign of any gain and that the set point is within reach, or move it in smaller steps."
        if locked := np.count_nonzero(self.locked):
            messages.append(
                f"{title} is locked at a bound on {locked} of {count} path(s), and the error no longer shrinks. "
                f"{remedy}"
            )
        elif self.controller.tracks and (saturated := float(np.nanmean(self.saturated))) > 0.8:
            messages.append(
                f"{title} is at a bound for {100 * saturated:.0f}% of the time, so the law hardly governs it. {remedy}"
            )
        if (held := float(np.mean(self.held))) > 0.05:
            messages.append(
                f"For {held:.1%} of the time the last {title} was kept, as it had almost no effect on the "
                "output, or "
                "a reading or an estimate was missing. Try `smoothing`, or another input."
            )
        if flagged := np.count_nonzero(self.failed):
            messages.append(
                f"On {flagged} of {count} path(s), and for {np.mean(self.failed):.1%} of the time, "
                "the controller could not keep its limits or did not converge. `failed` marks those steps."
            )
        if broken := np.count_nonzero(np.asarray(self.breach) > TOLERATED):
            messages.append(
                f"The plant broke a limit on {broken} of {count} path(s), by up to {np.max(self.breach):.1%} of it. "
                "Where `failed` is not set, the controller did not foresee that, and a tighter limit would help."
            )
        if (
            self.controller.speed is not None
            and not self.controller.iterates
            and (ratio := np.max(self.controller.speed) * np.diff(self.times).max()) > 1
        ):
            messages.append(
                f"The sampling is {ratio:.2g} times too slow for this `speed`, so the loop will overshoot or swing."
            )
        for model in filter(None, (self.model, self._believed)):
            messages += [
                text for text in range_warnings(dataclasses.replace(self, model=model)) if text not in messages
            ]
        return messages + volume_warnings(self.model, [self.experiment])
