"""The HTML report: one file, with no script and nothing to fetch."""

import base64
import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import jinja2
import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass
class Section:
    """A heading, with any of a sentence, a figure, a table whose first row is its header, and a listing."""

    title: str
    text: str = ""
    figure: "Figure | None" = None
    table: Sequence[Sequence[str | float]] = ()
    listing: str = ""


def picture(figure: "Figure") -> str:
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        warnings.filterwarnings("ignore", "constrained_layout not applied")  # A very long name; the figure is drawn.
        figure.savefig(content, format="png", dpi=130)
    return "data:image/png;base64," + base64.b64encode(content.getvalue()).decode()


def _cell(value: str | float) -> str:
    if isinstance(value, str | int | np.integer):
        return str(value)
    return "–" if np.isnan(value) else f"{float(value):.5g}".replace("inf", "∞")


def template(path: Path, **filters: Callable[..., str]) -> jinja2.Template:
    """Load a Jinja template that escapes every value it is given."""
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= filters
    return environment.from_string(path.read_text("utf-8"))


def render(
    title: str, facts: Mapping[str, object], cautions: Sequence[str], notes: Sequence[str], sections: Sequence[Section]
) -> str:
    page = template(Path(__file__).with_name("page.html"), picture=picture, cell=_cell)
    return page.render(title=title, facts=facts, cautions=cautions, notes=notes, sections=sections)
