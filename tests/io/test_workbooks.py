import datetime
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import bioreactor_jax as bj
from bioreactor_jax.storage import files
from tests.models import monod


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.active.append(["Remarks, and no table"])
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def rewritten(path, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    sheet = "xl/worksheets/sheet2.xml"
    assert old in parts[sheet]
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in (parts | {sheet: parts[sheet].replace(old, new)}).items():
            archive.writestr(name, content)
    return path


def assert_read(path, times, readings, **options):
    run = bj.load_experiment(path, monod(), **options)
    np.testing.assert_allclose([run.times, run.samples["X"]], [times, readings])
    return run


def test_a_choice_of_sheet_and_cells_of_every_kind(tmp_path):
    day, hours = datetime.date(2021, 2, 1), datetime.timedelta(hours=1)
    path = workbook(
        tmp_path / "runs.xlsx",
        clock=[["Date", "Time", "X"], [day, datetime.time(23), 1.234], [day + 24 * hours, datetime.time(1), "2,5"]],
        elapsed=[["time", "X"], [1.5 * hours, "#N/A"], [26 * hours, 3]],
    )
    assert_read(path, [0, 2], [1.234, 2.5], sheet="Clock")
    assert_read(path, [0, 2], [1.234, 2.5], sheet="clock", decimal=",")
    assert_read(path, [1.5, 26], [np.nan, 3], sheet=3)
    with pytest.raises(bj.InputError, match=r"'clock', 'elapsed' all hold data.*`sheet`"):
        bj.load_experiment(path, monod())


def test_the_old_format():
    path = Path(__file__).with_name("two_sheets.xls")
    assert_read(path, [0, 26], [0.1, 2], sheet="dated")
    assert_read(path, [1.5, 26], [np.nan, 3], sheet="elapsed")


def test_a_formula_with_no_saved_value_is_noted(tmp_path):
    path = workbook(tmp_path / "run.xlsx", run=[["time", "X"], [0, 1], [1, "=B2*2"]])
    assert "no saved value" in assert_read(path, [0, 1], [1, np.nan]).notes[0]


def test_rows_beyond_the_declared_size_are_read(tmp_path):
    path = workbook(tmp_path / "run.xlsx", run=[["time", "X"], [0, 1], [1, 2]])
    assert_read(rewritten(path, b"A1:B3", b"A1:B2"), [0, 1], [1, 2])


def test_entities_and_archives_that_swell_are_refused(tmp_path, monkeypatch):
    path = workbook(tmp_path / "run.xlsx", run=[["time", "X"], [0, 1]])
    with pytest.raises(bj.InputError, match="EntitiesForbidden"):
        bj.load_experiment(rewritten(path, b"<worksheet ", b'<!DOCTYPE w [<!ENTITY a "1">]><worksheet '), monod())
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 2**20)
    with pytest.raises(bj.InputError, match=r"unpacked, the workbook has .* the limit is 1 MiB"):
        bj.load_experiment(rewritten(path, b"<sheetData>", b"<sheetData>" + b" " * 2**21), monod())
