"""A workbook as a cell-culture lab keeps it. All of it is simulated, with SciPy and balances written apart."""

import datetime
import itertools
from pathlib import Path

import numpy as np
import openpyxl
from scipy.integrate import solve_ivp

TRUTH = {
    "mu_max": 0.032,
    "X_max": 25,
    "k_death": 0.002,
    "Y_glc": 0.4,
    "m_glc": 0.003,
    "Y_lac": 0.2,
    "q_lac": 0.0016,
    "q_titre": 1.1,
}
DAYS, SAMPLE, EVAPORATION = 12, 2.0, 0.02
GROUPS = {
    "Run": ["Reactor", "Kind", "Sampled", "Initial Volume (mL)"],
    "Before feeding": ["VCD (10E6 cells/mL)", "Viability (%)", "Glucose (g/L)", "Lactate (g/L)", "Titre (mg/L)"],
    "Volumes": ["Sample (mL)", "Feed (mL)", "Glucose stock (mL)"],
    "After feeding": ["Glucose (g/L)"],
}


def slopes(_: float, amounts: np.ndarray) -> list[float]:
    """Of the amounts of viable cells, dead cells, glucose, lactate and antibody, and of the volume."""
    (viable, dead, glucose, lactate, _), cells, true = amounts[:5] / amounts[5], amounts[0], TRUTH
    fed = glucose / (0.2 + glucose)
    growth = true["mu_max"] * fed * max(1 - (viable + dead) / true["X_max"], 0) * cells
    death = (true["k_death"] * lactate + 0.03 * (1 - fed) ** 2) * cells
    uptake = true["Y_glc"] * growth + true["m_glc"] * fed * cells
    making = true["Y_lac"] * growth - true["q_lac"] * lactate / (1 + lactate) * cells
    return [growth - death, death, -uptake, making, true["q_titre"] * cells, -EVAPORATION]


def rows_of(number: int, random: np.random.Generator) -> list[list]:
    def read(value: float, sd: float, share: float, digits: int = 2) -> float:
        return round(random.normal(value, np.hypot(sd, share * value)), digits)

    volume, start = (
        round(random.uniform(190, 215)),
        datetime.datetime(2024, 3, 4, 9) + datetime.timedelta(weeks=2 * (number // 3)),
    )
    amounts = volume * np.array([(0.3, 0.5, 0.8)[number % 3], 0.01, 6, 0.1, 0, 1])
    minutes = np.append(0, 1440 * np.arange(1, DAYS + 1) + random.integers(-90, 90, DAYS))
    rows = []
    for day, minute in enumerate(minutes):
        if day:
            amounts = solve_ivp(slopes, minutes[day - 1 : day + 1] / 60, amounts, "LSODA", rtol=1e-9, atol=1e-9).y[
                :, -1
            ]
        viable, dead, glucose, lactate, titre = amounts[:5] / amounts[5]
        before = [read(viable, 0.02, 0.06), read(100 * viable / (viable + dead), 1.5, 0, 1), read(glucose, 0.08, 0.02)]
        before += [read(lactate, 0.04, 0.03), read(titre, 5, 0.04, 0) if day % 2 == 0 else None]
        before[4] = "<20" if before[4] is not None and before[4] <= 20 else before[4]
        feed = round((0.015, 0.025, 0.035)[number // 3] * volume, 1) * (3 <= day < DAYS)
        stock = round(max(4 - before[2], 0) * volume / 400, 1) * (3 <= day < DAYS)
        amounts = amounts * (1 - SAMPLE / amounts[5]) + [0, 0, 60 * feed + 400 * stock, 0, 0, feed + stock]
        after = read(amounts[2] / amounts[5], 0.08, 0.02) if feed else None
        moment = start + datetime.timedelta(minutes=int(minute))
        rows.append(
            [
                f"R{number + 1}",
                "M",
                moment,
                None if day else volume,
                *before,
                SAMPLE,
                feed or None,
                stock or None,
                after,
            ]
        )
        if day == 6:
            rows.append([f"R{number + 1}", "QC", moment, None, None, None, 5.0, 1.0])
    return rows


def write_workbook(path: Path, seed: int = 0) -> Path:
    book, random = openpyxl.Workbook(), np.random.default_rng(seed)
    sheet = book.active
    sheet.append(["Simulated data: nine CHO fed-batches that were never run"])
    sheet.append([])
    sheet.append([cell for group, headings in GROUPS.items() for cell in (group, *[None] * (len(headings) - 1))])
    sheet.append([heading for headings in GROUPS.values() for heading in headings])
    edges = np.cumsum([1, *map(len, GROUPS.values())]).tolist()
    for first, following in itertools.pairwise(edges[:-1]):
        sheet.merge_cells(start_row=3, end_row=3, start_column=first, end_column=following - 1)
    for number in range(9):
        for row in rows_of(number, random):
            sheet.append(row)
    path.parent.mkdir(parents=True, exist_ok=True)
    book.save(path)
    return path
