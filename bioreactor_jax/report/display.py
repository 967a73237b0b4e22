"""HTML displays of models and results for notebooks. All of the user's text is escaped."""

import functools
import operator
from collections.abc import Sequence
from html import escape
from typing import Any

from bioreactor_jax.model.expression import ZERO, Expression, name
from bioreactor_jax.model.model import Model
from bioreactor_jax.model.spelling import spelled
from bioreactor_jax.numerics.shared import is_shared

MOST_ROWS = 12


def _text(formula: object) -> str:
    if isinstance(formula, Expression):
        return "a Python function" if any(node.operator == "python" for node in formula.nodes()) else spelled(formula)
    return "a Python function" if callable(formula) else formula if isinstance(formula, str) else _numbers(formula)


def _numbers(value: Any) -> str:
    return f"{len(value)} values" if getattr(value, "ndim", 0) else f"{value:.6g}"


def _table(title: str, rows: Sequence[tuple[str, ...]]) -> str:
    cells = ("".join(f'<td style="text-align:left"><code>{escape(cell)}</code></td>' for cell in row) for row in rows)
    return f"<p><b>{escape(title)}</b></p><table><tr>{'</tr><tr>'.join(cells)}</tr></table>" if rows else ""


def equations(model: Model) -> dict[str, str]:
    """Return the right-hand side of each state's ODE, writing the rate of reaction or transfer NAME as r[NAME]."""
    structure, found = model.structure, {}
    settings = {
        title: name(_numbers(value)) for title, value in model.values.items() if not is_shared(value)
    } | structure.definitions
    settings = {title: value for title, value in settings.items() if "." in title}
    for index, state in enumerate(model.states):
        lines = (line for line in (*structure.reactions, *structure.transfers) if state in line.net)
        terms = [line.net[state] * name(f"r[{line.name}]") for line in lines]
        terms += [amount * flow.rate for flow in structure.flows for row, amount in flow.jump if row == index]
        terms = [term.substituted(settings) for term in (*terms, structure.extra_drift[index]) if term != ZERO]
        texts = [functools.reduce(operator.mul, term.factors()) for term in terms]
        found[state] = " + ".join(map(_text, texts)).replace("-1 * ", "-").replace("+ -", "- ") or "0"
    return found


def _network_row(model: Model, title: str) -> tuple[str, ...]:
    network = model.structure.networks[title]
    call = f"= {title}({', '.join(network.inputs)})"
    return ", ".join(network.outputs), call, "trained" if model[title].trained else "not trained"


def model_html(model: Model) -> str:
    tables, structure = model.declaration(), model.structure
    lines = tables["reactions"] | tables["transfers"]
    values = [(title, _text(model[title]), model.unit(title)) for title in model.structure.sources]
    values += [(f"{title}.initial", _text(model[f"{title}.initial"]), model.unit(title)) for title in tables["species"]]
    parts = [
        f"<p><b>{escape(model.name or 'Model')}</b> {escape(tables['description'])}</p>",
        _table(
            "Scheme",
            [
                (title, entry["equation"].replace("->", "→"), f"r = {_text(entry['rate'])}")
                for title, entry in lines.items()
            ],
        ),
        _table("Equations", [(f"d{title}/dt", f"= {text}") for title, text in equations(model).items()]),
        _table(
            "Expressions", [(title, f"= {_text(entry['formula'])}") for title, entry in tables["expressions"].items()]
        ),
        _table(
            "Algebraic", [(title, f"0 = {_text(tables['algebraic'][title]['zero'])}") for title in structure.algebraic]
        ),
        _table("Networks", [_network_row(model, title) for title in structure.networks]),
        _table("Values", values),
        _table("Sensors", [(title, _text(entry.get("measures", title))) for title, entry in tables["sensors"].items()]),
    ]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def result_html(result: Any) -> str:
    table = result.to_dataframe().to_html(max_rows=MOST_ROWS, max_cols=20, float_format="{:.5g}".format, border=0)
    cautions = "".join(f"<p><b>Warning.</b> {escape(message)}</p>" for message in result.warnings)
    return f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{type(result).__name__}</b></p>{table}{cautions}</div>'
