"""Read the numbers of one column in the model's unit, with each reading's own standard deviation and limits."""

from dataclasses import dataclass, replace

import numpy as np

from bioreactor_jax.errors import InputError, unknown
from bioreactor_jax.io.tables import cells, units
from bioreactor_jax.io.tables.data import Data
from bioreactor_jax.io.tables.entries import Entry
from bioreactor_jax.io.tables.signals import Signals
from bioreactor_jax.io.tables.spans import Cells
from bioreactor_jax.io.tables.table import Column, folded, matching, split_unit
from bioreactor_jax.model.model import Model

_LIMITS = {-1: "detection_limit", 1: "upper_limit"}
_ROWS_COMPARED = 200


@dataclass
class ValueReader:
    signals: Signals
    model: Model
    decimal: str | None

    def located(self, entry: Entry) -> list[int]:
        signals = self.signals
        found = signals.locate(entry.column, entry.under)
        if not found and signals.long:
            found = [len(signals.headings) + index for index in signals.table.locate(entry.column)]
        if not found:
            kind = "signal" if signals.long else f"column under '{entry.under}':" if entry.under else "column"
            raise unknown(kind, entry.column, filter(None, signals.headings))
        return found

    def replicates(self, found: list[int]) -> list[int]:
        """Return the replicates under a merged heading: columns similar in size to the first, unlike an sd or unit."""
        sizes = []
        for column in map(self.signals.table.column, found):
            texts = [text for text in column.cells[:_ROWS_COMPARED] if cells.is_number(text)]
            if not texts:
                break
            sizes.append(np.median(np.abs(cells.numbers(replace(column, cells=Cells.of(texts)), self.decimal))))
        return [
            index for index, size in zip(found, sizes, strict=False) if sizes[0] / 2 <= size <= 2 * sizes[0]
        ] or found[:1]

    def added_to(self, data: Data, entry: Entry, index: int) -> Data:
        notes: list[str] = []
        values, sides, unit = self._numbers(entry, index, notes)
        per_sample, limits, dilutions = dict(data.per_sample), dict(data.limits), dict(data.dilutions)
        factor: np.ndarray | float = 1.0
        if dilution := entry.companion("dilution"):
            factor = dilutions[entry] = np.nan_to_num(self._positive(dilution, index, values, notes), nan=1)
            values = values * factor
        if sd := entry.companion("sd"):
            column = self.signals.column(self.located(sd)[0], index)[0]
            if "%" not in unit and (column.unit == "%" or cells.without_percent_signs(column) is not None):
                errors = self._positive(replace(sd, role="relative sd"), index, values, notes) / 100 * np.abs(values)
            else:
                inherits = "scale" in entry.given and units.conversion(column.unit or unit, unit) == 1
                scaled = replace(sd, given={"scale": abs(entry.given["scale"]), **sd.given}) if inherits else sd
                errors = self._positive(scaled, index, values, notes) * factor
            per_sample |= self._noise(entry.name, values, errors)
        for side, key in _LIMITS.items():
            if (beyond := sides == side).any():
                title, limit = f"sensors.{entry.name}.{key}", values[beyond][0]
                per_sample[title] = np.where(beyond, values, np.nan)
                agrees = not np.where(beyond, values != limit, side * values > side * limit).any()
                limits[title] = float(limit) if agrees else np.nan
        columns = data.columns | {entry: values}
        data = replace(data, columns=columns, per_sample=per_sample, limits=limits, dilutions=dilutions)
        return replace(data, notes=[*data.notes, *notes])

    def _numbers(
        self, entry: Entry, index: int, notes: list[str], beside: int | None = None
    ) -> tuple[np.ndarray, np.ndarray, str]:
        """Return the value of each slot, its censoring (-1 below a limit, 1 above, else 0), and the column's unit."""
        (column, slots), heading = self.signals.column(index, beside), self.signals.heading(index)
        scale, wanted = entry.given.get("scale", 1), self._wanted_unit(entry)
        # The supposed unit is really a second heading.
        if folded(column.unit) in (folded(str(entry.column)), folded(entry.under)):
            column = replace(column, unit="")
        if not self.signals.long:
            column = replace(column, unit=column.unit or self._unit_above(entry, index, wanted))
        if (bare := cells.without_percent_signs(column)) is not None:
            as_shown = "%" in column.unit + wanted and scale != 100
            column = replace(bare, unit=(column.unit or "%") * as_shown)
            scale = scale if as_shown else scale / 100
            notes += [f"The percentages under '{heading}' were read as shares: 50% is 0.5."] * (not as_shown)
        notes += self._checked_unit(column, heading, entry, wanted)
        values, sides = np.full(len(self.signals.rows), np.nan), np.zeros(len(self.signals.rows), np.int8)
        if entry.role in ("sensor", "set"):
            values[slots], sides[slots] = cells.readings(column, self.decimal)
        else:
            values[slots] = cells.numbers(column, self.decimal)
        if entry.role in ("sensor", "withdraw", "dose") and not self.signals.long:  # A merged cell counts only once.
            copies = self.signals.table.copies(index)
            values, sides = np.where(copies, np.nan, values), sides * ~copies
        if entry.role == "set":  # A censored reading cannot be used as a setting.
            values, sides = np.where(sides, np.nan, values), 0 * sides
        return values * scale + entry.given.get("offset", 0), sides * np.int8(np.sign(scale)), column.unit

    def _unit_above(self, entry: Entry, index: int, wanted: str) -> str:
        """Return the unit of a heading over several columns, if the entry names that heading or the unit converts."""
        for heading in (row[index] for row in self.signals.table.groups):
            unit = split_unit(heading)[1]
            named = any(matching([heading], str(name)) for name in (entry.column, entry.under))
            if unit and wanted and (named or (units.conversion(unit, wanted) or 0) > 0):
                return unit
        return ""

    def _positive(self, entry: Entry, beside: int, readings: np.ndarray, notes: list[str]) -> np.ndarray:
        values = self._numbers(entry, index := self.located(entry)[0], notes, beside)[0]
        if (wrong := (values <= 0) & ~np.isnan(readings)).any():
            raise InputError(
                f"row {self.signals.table.lines[self.signals.rows[wrong.argmax()]]}, column "
                f"'{self.signals.heading(index)}': a reading's {entry.role} must be above zero. Leave it empty if "
                "there is none."
            )
        return np.where(np.isnan(readings), np.nan, values)

    def _noise(self, sensor: str, readings: np.ndarray, errors: np.ndarray) -> dict[str, np.ndarray]:
        """Return the per-sample settings with which each reading's own sd replaces all of the sensor's noise."""
        declared, title = self.model.structure.declaration["sensors"][sensor], f"sensors.{sensor}."
        if declared.get("noise", "").startswith("log-"):
            return {title + "relative_sd": errors / np.where(readings > 0, readings, np.nan)}
        return {title + "sd": errors} | ({title + "relative_sd": 0 * errors} if "relative_sd" in declared else {})

    def _wanted_unit(self, entry: Entry) -> str:
        if entry.role in ("dilution", "relative sd"):
            return "%" * (entry.role != "dilution")
        return self.model.sensor_unit(entry.name) if entry.role in ("sensor", "sd") else self.model.unit(entry.name)

    def _checked_unit(self, column: Column, heading: str, entry: Entry, wanted: str) -> list[str]:
        converted = "scale" in entry.given or ("offset" in entry.given and column.unit in ("°C", "K"))
        if entry.role == "input" and not entry.given.get("cumulative") and units.is_total_of(column.unit, wanted):
            doubt = f"column '{heading}' is in {column.unit}, but {entry.name} is a rate in {wanted}. If it is a total"
            if not converted:
                raise InputError(
                    f"row {column.table.header_line}: the {doubt}, give it cumulative = true in an experiment file. "
                    f"If it is a rate, convert it there: {entry.written('...')}"
                )
            return [f"The {doubt}, add cumulative = true; its numbers were taken as rates."]
        if converted or not column.unit or not wanted:
            return []
        unit = f"{column.unit}/{self.model.time_unit or 'time'}" if entry.given.get("cumulative") else column.unit
        factor = units.conversion(unit, wanted)
        message = f"column '{heading}' {'gives a rate' if unit != column.unit else 'is'} in {unit}"
        message += f", but the model has {entry.name.removesuffix('.initial')} in {wanted}"
        if factor is None:
            return [f"The {message}; its numbers were taken as they are."]
        if factor != 1:
            setting = entry.written("..." if np.isnan(factor) else format(factor, ".12g"))
            raise InputError(
                f"row {column.table.header_line}: the {message}. Convert it in an experiment file: {setting}"
            )
        return []
