"""Draft an experiment file from what the inspection of a data file found."""

import re

import numpy as np

from bioreactor_jax.io.model_file import toml_value
from bioreactor_jax.io.tables import units
from bioreactor_jax.io.tables.inspection import Inspection, Signal
from bioreactor_jax.io.tables.signals import RUN
from bioreactor_jax.io.tables.table import WELL, folded, split_unit
from bioreactor_jax.model.model import Model
from bioreactor_jax.storage import files


def experiment_text(found: Inspection, file: str, model: Model | None) -> str:
    """Return the text of a draft experiment file. Columns that match no name in the model are commented out."""
    table, signals = found.table, found.signals
    lines = [f"format = {files.FORMAT}"]
    if found.runs:
        lines.append(f"# run = {toml_value(found.runs[0])}  # one run; without it, fit takes all {len(found.runs)}")
    if not isinstance(found.times.values, np.ndarray):
        # Without `start`, consecutive runs each count from their own first timestamp.
        start = f"start = {found.times.values.min().isoformat()}  # time zero; this is the first timestamp"
        lines.append("# " * (len(found.runs) > 1) + start)
    settings = {"file": file, "time": table.headings[table.time]} | found.options
    if signals.run_columns:
        names = [table.headings[index] for index in signals.run_columns]
        settings["run_column"] = names if len(names) > 1 else names[0]
    lines += ["", "[[data]]"]
    for key, value in settings.items():
        lines.append(f"{key} = {value if type(value) is int else toml_value(value)}{_remark(found.choices.get(key))}")
    lines += ["", "[data.columns]  # sensor or input = column"]
    columns = [column for column in found.columns if len(column.values)]
    wells = [column for column in columns if WELL.fullmatch(column.heading)]
    if len(wells) > 5:
        others = (signal for signal in columns if not WELL.fullmatch(signal.heading))
        columns = [Signal(RUN, wells[0].unit, wells[0].values), *others]
    lines += _pairings(found, columns, model)
    if found.plate:
        lines += ["", "[plate]", f"file = {toml_value(file)}", f"sheet = {toml_value(found.plate[0])}"]
        lines += [f"# blank = {toml_value(found.plate[1])}  # to take these wells from the others"] * bool(
            found.plate[1]
        )
    return "\n".join(lines) + "\n"


def _remark(text: str | None) -> str:
    return "  # " + "".join(filter(str.isprintable, text)) if text else ""


def _may_be_a_total(column: Signal, model: Model | None) -> bool:
    steps = np.diff(column.values)
    if model is not None and any(units.is_total_of(column.unit, model.unit(title)) for title in model.inputs):
        return bool(np.sum(steps > 0) > 3 * np.sum(steps < 0))  # It steps back where another run starts.
    return bool(len(steps) >= 19 and steps.sum() > 0 and np.mean(steps >= 0) > 0.95)


def _pairings(found: Inspection, columns: list[Signal], model: Model | None) -> list[str]:
    known = [] if model is None else [*model.sensors, *model.inputs]
    stems = ["wells" if column.heading == RUN else split_unit(column.name or column.heading)[0] for column in columns]
    matched = [
        stem if stem in known else next((own for own in known if folded(own) == folded(stem)), None) for stem in stems
    ]
    remarks = [""] * len(columns)
    later = [place for place, column in enumerate(columns) if column.heading == RUN or column.index > found.table.time]
    on_plate = len(found.runs) > 1 or "wells" in stems
    if model is not None and len(model.sensors) == 1 and model.sensors[0] not in matched and on_plate and later:
        matched[later[0]], remarks[later[0]] = (
            model.sensors[0],
            "the first column of readings; check that it is the one",
        )
    taken, lines = set(), []
    for column, stem, match, remark in zip(columns, stems, matched, remarks, strict=True):
        name = match or re.sub(r"\W+", "_", stem).strip("_") or "column"
        by_number = column.repeated
        parts = {"column": str(column.index + 1) if by_number else toml_value(column.heading)}
        remark = remark or " ".join([column.heading, column.other]).strip() * by_number
        usable = name not in taken and (model is None or match is not None)
        if model is not None and match is not None:
            wanted = model.sensor_unit(match) if match in model.sensors else model.unit(match)
            if (factor := units.conversion(column.unit, wanted) if column.unit and wanted else 1) != 1:
                remark = f"from {column.unit} to {wanted}" + ": check that they are the same" * (factor is None)
                usable &= factor == factor
                parts |= {} if factor is None else {"scale": toml_value(factor) if usable else "..."}
        if not usable and not remark and _may_be_a_total(column, model):
            remark = "if this is the total of a flow, name that input and add cumulative = true"
        taken.add(name)
        key = name if re.fullmatch(r"[A-Za-z0-9_]+", name) else toml_value(name)
        table = "{ " + ", ".join(f"{part} = {text}" for part, text in parts.items()) + " }"
        lines.append(
            f"{'# ' * (not usable)}{key} = {table if by_number or len(parts) > 1 else parts['column']}{_remark(remark)}"
        )
    return lines
