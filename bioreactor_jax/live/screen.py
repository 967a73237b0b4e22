"""The page for a screen beside the reactor."""

import base64
import functools
import hashlib
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from bioreactor_jax.live.health import spoken
from bioreactor_jax.live.watcher import Watcher
from bioreactor_jax.report import page
from bioreactor_jax.report.plots import BLUE, GREY, draw_points, label_axes, panels

MOST_PANELS = 12
FORECAST = "#2e7d52"
# Once the watch stops, nothing rewrites the page, so the browser itself must notice that the page is old.
SCRIPT = """
const check = () => {
  const banner = document.getElementById("abandoned");
  banner.hidden = Date.now() / 1000 < Number(banner.dataset.after);
  document.body.classList.toggle("abandoned", !banner.hidden);
};
check();
setInterval(check, 1000);
"""


def courses_figure(watcher: Watcher, names: list[str]) -> Figure:
    estimate, history = watcher.tracker.latest, watcher.tracker.history
    assert estimate is not None
    ahead, band = watcher.outlook and watcher.outlook.simulation, "bounds" if estimate.bounded else "90% band"
    with panels(len(names), Figure, min(len(names), 3 if len(names) in (5, 6, 9) else 4)) as (figure, grid):
        for axes, name in zip(grid, names, strict=True):
            times, mean, low, high = history.course(name)
            for sensor in estimate.model.structure.sensors:
                if name in (sensor.measures.value, f"{sensor.name}_lagged") and sensor.name in history.readings:
                    draw_points(axes, *history.readings[sensor.name][:, 1:3].T)
            if estimate.quantiles:
                axes.fill_between(times, low, high, color=BLUE, alpha=0.2, linewidth=0, label=band)
            axes.plot(times, mean, color=BLUE, linewidth=1.5, label="estimate", marker="." * (len(times) < 3))
            if ahead is not None and name in ahead.mean:
                low, _, high = (own[name] for own in ahead.quantiles.values())
                axes.fill_between(ahead.times, low, high, color=FORECAST, alpha=0.18, linewidth=0)
                axes.plot(ahead.times, ahead.mean[name], "--", color=FORECAST, linewidth=1.5, label="forecast")
                axes.axvline(estimate.times[-1], color=GREY, linewidth=0.8)
            label_axes(axes, estimate.model, name, estimate.model.unit(name))
    return figure


@functools.cache
def _template() -> jinja2.Template:
    return page.template(Path(__file__).with_name("screen.html"), spoken=spoken, number=_number)


def _number(value: float, digits: int = 4) -> str:
    return f"{value:.{digits}g}" if np.isfinite(value) else "–"


class Screen:
    """Renders the page. The figure is redrawn only when the estimate or the forecast has changed."""

    def __init__(self, title: str, refresh: float, names: Sequence[str], advised: bool) -> None:
        self.title, self.refresh, self.names, self.advised = title, refresh, names, advised
        self._drawn: tuple[object, object] = (None, None)
        self._picture = ""

    def text(self, watcher: Watcher, status: Mapping[str, Any], patience: float) -> str:
        """Return the page's HTML. It marks itself as stale if it is not replaced within `patience` seconds."""
        estimate, outlook = watcher.tracker.latest, watcher.outlook
        known = sorted(estimate.mean, key=lambda name: name not in estimate.model.states) if estimate else []
        names = [name for name in self.names if name in known] or known[:MOST_PANELS]
        if estimate is not None and not (estimate is self._drawn[0] and outlook is self._drawn[1]):
            self._picture, self._drawn = page.picture(courses_figure(watcher, names)), (estimate, outlook)
        model, tiles = estimate.model if estimate else watcher.description.model, []
        for name in names:
            _, mean, low, high = watcher.tracker.history.course(name)[:, -1]
            tiles.append({"name": name, "unit": model.unit(name), "mean": mean, "low": low, "high": high})
        return _template().render(
            **status,
            title=self.title,
            model=model,
            tiles=tiles,
            advised=self.advised,
            picture=self._picture,
            refresh=max(round(self.refresh), 1),
            abandoned_after=time.time() + patience,
            script=SCRIPT,
            script_hash=base64.b64encode(hashlib.sha256(SCRIPT.encode()).digest()).decode(),
            finite=np.isfinite,
        )
