"""The YAML file and the tables of a PEtab problem, as text."""

from pathlib import Path

import numpy as np

from bioreactor_jax.errors import InputError, located, optional_module
from bioreactor_jax.io.tables import cells, grid
from bioreactor_jax.io.tables.table import Table, folded, is_comment, missing
from bioreactor_jax.storage import files

Row = dict[str, str]

# The required column of each kind of table.
KEY_COLUMNS = {
    "parameter": "parameterId",
    "condition": "conditionId",
    "observable": "observableId",
    "measurement": "observableId",
}
_NUMBERS = ("time", "measurement", "nominalValue", "lowerBound", "upperBound")
_CHOICES = ("observableTransformation", "noiseDistribution", "parameterScale")
_HEADINGS = {
    heading.casefold(): heading
    for heading in (
        *KEY_COLUMNS.values(),
        *_NUMBERS,
        *_CHOICES,
        *("estimate", "objectivePriorType", "objectivePriorParameters", "observableFormula", "noiseFormula"),
        *("simulationConditionId", "preequilibrationConditionId", "observableParameters", "noiseParameters"),
    )
}
_MAX_INDEX_BYTES = 2**18


def named_files(path: Path) -> dict[str, list[Path]]:
    """Return the files that the YAML file names for each kind of table, and the model file under "sbml"."""
    yaml, text = (
        optional_module("yaml", "petab", "Reading PEtab"),
        files.decode(files.read_bytes(path, _MAX_INDEX_BYTES)),
    )
    try:
        depth = 0
        for event in yaml.parse(text):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if isinstance(event, yaml.AliasEvent) or depth > 20:
                raise InputError("a PEtab file has no use for aliases or deep nesting, and one with them is not read.")
        index = yaml.safe_load(text)
        if (version := str(index["format_version"])).split(".")[0] != "1":
            raise InputError(f"PEtab version {version} is not supported; version 1 is.")
        [problem] = index["problems"]
        problem["parameter_files"] = index["parameter_file"]
        named = {kind: np.atleast_1d(problem[f"{kind}_files"]).tolist() for kind in ("sbml", *KEY_COLUMNS)}
        if len(named["sbml"]) != 1 or not all(isinstance(file, str) for listed in named.values() for file in listed):
            raise ValueError("each entry needs the name of its file")
        return {kind: [files.beside(path, file) for file in listed] for kind, listed in named.items()}
    except InputError:
        raise
    except (yaml.YAMLError, KeyError, TypeError, ValueError, AttributeError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else " ".join(str(error).split())
        raise InputError(f"expected a PEtab version 1 file, with one problem and one SBML model ({cause}).") from None


def rows_of(kind: str, paths: list[Path]) -> list[Row]:
    rows = []
    for path in paths:
        with located(path.name):
            rows += _rows(_table(files.decode(files.read_bytes(path)), kind), kind)
    if kind == "measurement" and not rows:
        raise InputError("the measurement tables have no rows.")
    seen, key = set(), KEY_COLUMNS[kind]
    for row in rows if kind != "measurement" else ():
        if row[key] in seen:
            raise InputError(f"the {kind} '{row[key]}' is listed twice.")
        seen.add(row[key])
    return rows


def _table(text: str, kind: str) -> Table:
    key = KEY_COLUMNS[kind]
    # The other columns of a condition table are names in the model, which are case-sensitive.
    known = {heading.casefold(): heading for heading in (key, "conditionName")} if kind == "condition" else _HEADINGS
    for delimiter in grid.DELIMITERS[:3]:
        found = grid.from_text(text, delimiter)
        for header in range(len(found.lines)):
            if key.casefold() in map(folded, found.filled(header)):
                headings = [known.get(folded(cell), cell) for cell in found.cells[header]]
                rows = [row for row in range(header + 1, len(found.lines)) if _holds_data(found, row, header)]
                if found.ends_abruptly and len(rows) > 1 and found.lengths[rows[-1]] < found.lengths[rows[:-1]].min():
                    raise InputError(f"the file ends within row {found.lines[rows[-1]]}, which is cut off.")
                units, line = [""] * len(headings), int(found.lines[header])
                return Table(headings, units, found.cells[rows], found.lines[rows], line, 0, delimiter)
    raise InputError(f"no row has the heading {key}.")


def _holds_data(found: grid.Grid, row: int, header: int) -> bool:
    filled = found.filled(row)
    return bool(filled) and not is_comment(filled[0]) and filled != found.filled(header)


def _rows(table: Table, kind: str) -> list[Row]:
    columns = {}
    for index, heading in enumerate(table.headings):
        column = table.column(index)
        if heading in columns:
            raise InputError(f"two columns are called '{heading}'.")
        if not heading:
            if (stray := column.cells.filled).any():
                raise InputError(
                    f"row {table.lines[stray.argmax()]} has a cell in column {index + 1}, which has no heading."
                )
            continue
        texts = np.array(["" if cell in ("nan", "NaN", "NA", "#N/A") else cell for cell in column.cells], object)
        if heading in _NUMBERS or (kind == "condition" and heading not in ("conditionId", "conditionName")):
            numeric = np.array([cells.is_number(cell) for cell in column.cells], bool)
            texts[numeric] = list(map(repr, cells.numbers(column[numeric]).tolist()))
        if heading == "measurement" and (empty := missing(column.cells)).any():
            raise column.fault(empty.argmax(), "PEtab has no missing measurements. Delete the row.")
        columns[heading] = [text.lower() if heading in _CHOICES else text for text in texts]
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
