"""Long columns are split and read as arrays. They must give what a row at a time gives."""

import csv
import io

import numpy as np
import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bioreactor_jax as bj
from bioreactor_jax.io.tables import grid, spans

MODEL = bj.Model(time_unit="h", species={"X": 1, "S": 1}, sensors={"X": {"sd": 1}, "S": {"sd": 1}})
ROWS = 6000


@pytest.fixture
def in_several_parts(monkeypatch):
    monkeypatch.setattr(spans, "_IN_A_PART", 2900)
    monkeypatch.setattr(grid, "_CHUNK_BYTES", 4096)


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.text(",;\t\n\n \xa0\x1f\x00µ−a1.", max_size=60), st.sampled_from(",;\t"), st.sampled_from(["", '"a\nb",c\n']))
def test_lines_are_split_at_once_as_the_csv_module_splits_them(body, delimiter, head):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(grid, "_CHUNK_BYTES", 7)
        whole, by_row = (grid.from_text(head + body, delimiter, most) for most in (None, 1000))
    filled = [
        [(found.lines[row], found.cells[row].tolist()) for row in range(len(found.lines)) if found.filled(row)]
        for found in (whole, by_row)
    ]
    expected = [[cell.strip() for cell in row] for row in csv.reader(io.StringIO(body, "\n"), delimiter=delimiter)]
    assert filled[0] == filled[1]
    if not head:
        assert [list(filter(None, row)) for _, row in filled[0]] == [
            list(filter(None, row)) for row in expected if any(row)
        ]


def test_labels_are_numbered_in_the_order_in_which_they_come(in_several_parts):
    texts = (
        np.random.default_rng(0).choice(["", "a", "a\0x", "µ", "reactor 11", "reactor 12", "reactor 1"], ROWS).tolist()
    )
    codes, labels = spans.Cells.of(texts).factorised()
    assert labels.tolist() == list(dict.fromkeys(texts))
    assert labels[codes].tolist() == texts


@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t", "na_rep": " NA "}])
def test_every_digit_of_a_long_column_is_kept(tmp_path, in_several_parts, options):
    generator = np.random.default_rng(0)
    values = generator.normal(size=ROWS) * 10.0 ** generator.integers(-30, 30, ROWS)
    table = pandas.DataFrame({"time": np.arange(ROWS) / 60, "X": values, "S": np.where(values < 0, np.nan, 1.5)})
    table.to_csv(tmp_path / "run.csv", index=False, **options)
    run = bj.load_experiment(tmp_path / "run.csv", MODEL)
    np.testing.assert_array_equal([run.times, run.samples["X"], run.samples["S"]], table.T)


@pytest.mark.parametrize("cell", ["1.2.3", "1-2", "1e", "12 5", "+", "e5", "1e999", "inf"])
def test_a_bad_cell_far_down_is_named(tmp_path, in_several_parts, cell):
    lines = ["time,X", *(f"{row},{cell if row == 5000 else '1.23456789'}" for row in range(ROWS))]
    (tmp_path / "run.csv").write_text("\n".join(lines))
    with pytest.raises(bj.InputError, match="row 5002, column 'X'"):
        bj.load_experiment(tmp_path / "run.csv", MODEL)


def test_a_decimal_mark_counts_for_all_parts_of_a_column(tmp_path, in_several_parts):
    lines = ["time;X", *(f"{row};{ {10: '0,5', 5000: '0.5'}.get(row, '2') }" for row in range(ROWS))]
    (tmp_path / "run.csv").write_text("\n".join(lines))
    with pytest.raises(bj.InputError, match=r"row 5002.*decimal mark"):
        bj.load_experiment(tmp_path / "run.csv", MODEL)


@pytest.mark.parametrize("spelling", ["%d.%m.%Y %H:%M:%S", "%Y-%m-%dT%H:%M+01:00", "%b %d %Y %I:%M %p"])
def test_a_long_column_of_timestamps(tmp_path, spelling):
    moments = pandas.date_range("2021-02-25", periods=ROWS, freq="7min").strftime(spelling)
    pandas.DataFrame({"time": moments, "X": 1}).to_csv(tmp_path / "run.csv", index=False)
    np.testing.assert_allclose(bj.load_experiment(tmp_path / "run.csv", MODEL).times, np.arange(ROWS) * 7 / 60)
