import contextlib

import numpy as np
import pandas
import pytest

import bioreactor_jax as bj
from tests.models import monod

MODEL = monod()
CLEAN = "time,X,S\n0,0.1,10\n1.5,,9.25\n26,0.083,-0.002\n"
EXPECTED = [[0, 1.5, 26], [0.1, np.nan, 0.083], [10, 9.25, -0.002]]


def load(tmp_path, content, name="run.csv", **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return bj.load_experiment(tmp_path / name, monod(), **options)


def assert_expected(run):
    np.testing.assert_allclose([run.times, run.samples["X"], run.samples["S"]], EXPECTED, rtol=1e-12)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        "Größe µ\n\nT;x;s\n0;0,1;10\n1,5;n/a;9,25\n;;\n26;8,3E-02;-,002\n".encode("cp1252"),
        'time,X,S\n0,"0,1",10\n"1,5",NA,"9,25"\n26,"0,083","-0,002"\n',
        " S [g/l] , Time (min) ,X (g L-1),remark\n10,0,.1,a\n9.25,90,-,b\n-.002,1560,.083\n",
        "time,X,S\nd,g/L,g/L\n0,0.1,10\n0.0625,#N/A,9.25\n1.0833333333333333,0.083,-0.002\n",
        "X,time,S\n0.1,0,10\n# a remark\n#N/A,1.5,9.25\n0.083,26,-0.002\n",
        "Date,Time,X,S\n2021-02-01,22:00,0.1,10\n2021-02-01,23:30,,9.25\n2021-02-03,00:00,0.083,-0.002\n",
        "time,X,S\n00:00,0.1,10\n01:30,,9.25\n26:00,0.083,-0.002\n",
        "time;X;S\n01.02.2021 22:00;0.1;10\n01.02.2021 23:30;;9.25\n03.02.2021;0.083;-0.002\n",
        "time,X,S\n1/30/2021 10:00 PM,0.1,10\n1/30/2021 11:30 PM,,9.25\n2/1/2021 12:00 AM,0.083,-0.002\n",
        "time,X,S\n2021-03-27T12:00+01:00,0.1,10\n2021-03-27T13:30+01:00,,9.25\n2021-03-28T15:00+02:00,0.083,-0.002\n",
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-32"),
        CLEAN + "\0\0\0",
        "sep=;\n" + CLEAN.replace(",", ";"),
        "# time X S\n0 0.1 10\n1.5  NA\t9.25\n26 0.083 -0.002\n",
        "time (h)  X (g/L)  S\n0 0.1 10\n1.5 - 9.25\n26 0.083 −0.002\n",
        ",time_min,,X in g/L,S\n,0,,0.1,10\n,,,,\n,90,,,9.25\n,1560,,0.083,-0.002\n",
        "time;X;S\n;Value;Value\n(h);(g/L);(g/L)\n0;0,1;10;a\n1,5;;9,25;b\n26;0,083;-0,002;c\n",
        "time,X,S\n# taken by hand, twice\n0,0.1,10,7.0\n1.5,,9.25,7.1\n26,0.083,-0.002,7.2\n",
        "time;X;S\n0;0.1;;10\n1.5;;;9.25\n26;0.083;;-0.002\n",
        'time,X,S,remark\n0,0.1,10,"two\nlines"\n1.5,,9.25,2" of foam\n26,0.083,-0.002,\n',
        CLEAN + "27",
        CLEAN + "\nMean,0.09,6.4\nEnd of export\n",
        "time,X,S\n0,0.1,10\n1.5,,9.25\ntime,X,S\n26,0.083,-0.002\n",
        "Time,12:00\nOperator,anon\n\n" + CLEAN,
        "T,timestamp,X,S\n30,1 Feb 2021 22:00,0.1,10\n31,1 Feb 2021 23:30,,9.25\n30,3 Feb 2021,0.083,-0.002\n",
        'time,X,S\n"Feb 1, 2021 10:00 pm",0.1,10\n"Feb 1, 2021 11:30 pm",,9.25\n"Feb 3, 2021",0.083,-0.002\n',
        "time,X,S\n2021/2/1 7:00,0.1,10\n2021/2/1 8:30,,9.25\n2021/2/2 9:00:00.000,0.083,-0.002\n",
        "time,X,S\n2021-02-01T00:00:00Z,0.1,10\n2021-02-01 01:30 UTC,,9.25\n2021-02-01T21:00-0500,0.083,-0.002\n",
        "time (mm:ss),X,S\n00:00,0.1,10\n90:00,,9.25\n1560:00,0.083,-0.002\n",
        "time,X,S\n0:00:00,0.1,10\n1:30:00,,9.25\n1 day 02:00:00,0.083,-0.002\n",
        "signal,time,value,unit\nX,0,0.1,g/L\nS,0,10,g/L\nS,1.5,9.25,g/L\npH,1.5,7,\nS,26,-0.002,\nX,26,0.083,g/L\n",
    ],
)
def test_ordinary_files_read_like_the_clean_one(tmp_path, content):
    assert_expected(load(tmp_path, content))


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ('time,X\n1,"1,234"\n', {"decimal": "."}, [1, 1234]),
        ('time,X\n1,"1,234"\n', {"decimal": ","}, [1, 1.234]),
        ('time,X,S\n1,"1,234","2,000.5"\n', {}, [1, 1234]),
        ("time,X\n01/02/2021,5\n", {"day_first": True, "start": "2021-01-01"}, [31 * 24, 5]),
        ("time,X\n01/02/2021,5\n", {"day_first": False, "start": "2021-01-01"}, [24, 5]),
        ("Tag,time,X\n02.01.2021,6:00,5\n", {"date": "Tag", "start": "2021-01-01"}, [30, 5]),
        ("time,X\n2,5\n", {"time_unit": "d"}, [48, 5]),
        ("time,X\n2,-999\n", {"missing": ["-999"]}, [2, np.nan]),
        ("time,OD\n2,5\n", {"columns": {"X": {"column": "od", "scale": 0.4, "offset": -0.5}}}, [2, 1.5]),
        ("time,De\u0301bit\n2,5\n", {"columns": {"X": "Débit"}}, [2, 5]),
        ("Время;Биомасса\n2;5\n".encode("cp1251"), {"time": "время", "columns": {"X": "Биомасса"}}, [2, 5]),
        ("time;Stężenie\n2;5\n".encode("cp1250"), {"columns": {"X": "Stężenie"}}, [2, 5]),
    ],
)
def test_settings_settle_what_is_open(tmp_path, content, options, expected):
    run = load(tmp_path, content, **options)
    np.testing.assert_allclose([*run.times, *run.samples["X"]], expected)


def test_the_cell_in_which_a_file_was_cut_off_is_left_out(tmp_path):
    run = load(tmp_path, "time,X,S,D\n0,0.1,10,0\n1,0.25,9")
    np.testing.assert_array_equal([run.samples["X"], run.samples["S"]], [[0.1, 0.25], [10, np.nan]])
    assert "ends within row 3" in run.notes[0]


def test_a_detection_limit_is_scaled_with_its_column(tmp_path):
    run = load(tmp_path, "time;S\n1;< 0,5\n2;30\n", columns={"S": {"scale": 0.1}})
    assert run.numbers == {"sensors.S.detection_limit": 0.05}
    np.testing.assert_allclose(run.samples["S"], [0.05, 3])


def test_damaged_files_are_read_or_refused(tmp_path):
    generator, read = np.random.default_rng(0), 0
    seeds = [CLEAN, "well;signal;time;value\nA;X;0,5;1\nA;S;1;<2\nB;X;0;3\n", "date time X\n1.2.2021 2:00 1\n"]
    pieces = [*',;\t \n"#<-.:[]e0\0', "time", "NA", "well", "\n\n", "2021-02-01", "1e999", "(h)", "", "", ""]
    for _ in range(250):
        text = seeds[generator.integers(len(seeds))]
        for start in generator.integers(len(text), size=generator.integers(1, 4)):
            text = text[:start] + pieces[generator.integers(len(pieces))] + text[start + generator.integers(4) :]
        (tmp_path / "run.csv").write_text(text)
        with contextlib.suppress(bj.InputError):
            read += all(np.isfinite(run.times).all() for run in bj.load_experiments(tmp_path / "run.csv", MODEL))
    assert 20 < read < 230


def test_workbooks_frames_and_arrays(tmp_path):
    columns = dict(zip(("time", "X", "S"), EXPECTED, strict=True))
    frame = pandas.DataFrame(columns)
    frame.to_excel(tmp_path / "run.xlsx", index=False, startrow=2)
    for source in (tmp_path / "run.xlsx", frame, frame.set_index("time"), columns):
        assert_expected(bj.load_experiment(source, monod()))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("hour,X\n1,2\n", "no column called 'time' or 't'.*'hour', 'X'"),
        ("time,OD\n1,2\n", "no column is named after a sensor.*OD"),
        ("time,X\n1,2\n2,oops\n", "run.csv: row 3, column 'X': 'oops' is not a number"),
        ("time,X\n1,inf\n", "'inf' is not a number"),
        ("time,X\n1,2\n,3\n", "row 3.*no time"),
        ("time,X,X\n1,2,3\n", "could be column 2"),
        ('time,X\n1,"1,234"\n', "row 2, column 'X'.*decimal"),
        ("time,X\n1,2,5\n", "decimal commas"),
        ("time,X\n01/02/2021 10:00,1\n", "row 2, column 'time'.*day_first"),
        ("time,X [mg/L]\n1,2\n", "mg/L.*g/L.*scale = 0.001"),
        ("time,X\n22:00,1\n00:30,2\n", "passes midnight"),
        ("time,X\n", "no rows"),
        ('time,X\n0,0.5\n1,"1,234"\n', "row 3, column 'X'.*decimal = "),
        ("time;X\n0,5;1.234\n", "row 2, column 'X'.*decimal = "),
        ("time;X\n0;0,5\n1;0.7\n", "row 3, column 'X'.*decimal mark"),
        ("time,X\n21-02-01 10:00,1\n", "four digits"),
        ("time,X\n13/02/2021,1\n02/14/2021,1\n", "row 3, column 'time'"),
        ("time,X\n2021-02-01 10:00Z,1\n2021-02-01 11:00,1\n", "row 3.*zone"),
        ("time,X\n2021-02-01 10:00 CET,1\n", "row 2.*not a number or a date"),
        ("time,X\n44228.5,1\n44229,2\n", "date that was saved as a number"),
        ("Datum,time,X\n01.02.2021,10:00,1\n", 'date = "Datum"'),
        ("date,hours,X\n2021-02-01,5,1\n", "no column called 'time'"),
        ("age,T,X\n0,30,1\n", "either 'T' or 'age'"),
        ("time (h),X,S,time (min)\n1,1,2,5\n", "could be column 1.* and 4"),
        ("time,X\n#DIV/0!,1\n2,2\n", "row 2, column 'time'"),
        ("time,X\n1,1\nl2,2\n", "row 3, column 'time'"),
        ("time,X,S\n1,1,1\n\nfeed on, pump 2\n2,2,2\n", "row 4, column 'time'"),
        ("time,X\n1,1\n[feed on]\n2,2\n", "row 3, column 'time'"),
        ('time,X,remark\n1,1,"\n2,2,\n3,3,"\n4,4,\n', "row 2: a quotation mark"),
        ("time X S\n1 1 1\n2   2\n", "row 3 has 2 cells"),
        ('"time";"X"\n"1";0;0.5\n"2";4;0.7\n', "only number the rows"),
        ("time,X\n1,n.d.\n", "`missing`"),
        ("time,X\nh,mg DW/L\n1,2\n", "row 1: the column 'X' is in mg DW/L.*scale = [.]{3}"),
        ("time,X [OD]\n1,2\n", "is in OD"),
        ("time,signal,value,unit\n1,X,2,g/L\n2,X,2,mg/L\n", "row 3, column 'unit'"),
        ("time,signal,value\n1,X,2\n1,S,2\n2,X,oops\n", "row 4, column 'value'"),
        ("time,signal,value\n1,X,2\n2,x,2\n", "spelled 'X' and 'x'"),
        (b"PK\x03\x04 not a workbook", "cannot read the workbook"),
        ("", "no column called"),
        ("time,X,D\n0,1,0.1\n1,1,-0.1\n", "dilution = D must be zero or more"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, content, message):
    with pytest.raises(bj.InputError, match=message):
        load(tmp_path, content)


def test_what_is_left_out_gets_one_note_and_inputs_are_held(tmp_path):
    run = load(tmp_path, "t,D,X,pH\n2,0.3,2,7\n-1,0.1,9,7\n1,,1,7\n")
    assert run.notes == ("Left out of run.csv: the column(s) pH; 1 sample(s) before time zero.",)
    np.testing.assert_array_equal([run.times, run.samples["X"]], [[2, 1], [2, 1]])
    np.testing.assert_array_equal(run.schedules["D"], [[-1, 2], [0.1, 0.3]])


def test_experiment_file(tmp_path):
    (tmp_path / "offline.csv").write_text("ts;cX\n24.11.2020 10:36;1500\n24.11.2020 18:06;9000\n")
    (tmp_path / "online.csv").write_text("time,S\n0.25,8\n")
    text = """
        format = 1
        start = 2020-11-24T10:06:00
        until = 5.8
        set = { "X.initial" = 1.34, S.initial = 7 }
        [inputs]
        D = [[0, 0], [2020-11-24T12:06:00, 0.1]]
        [[data]]
        file = "offline.csv"
        time = "ts"
        columns = { X = { column = "cX", scale = 0.001 } }
        [[data]]
        file = "online.csv"
        [[events]]
        time = 3.0
        add = { S = 4.0 }
    """
    run = load(tmp_path, text, "run.toml")
    np.testing.assert_array_equal([run.times, *run.samples.values()], [[0.5, 0.25], [1.5, np.nan], [np.nan, 8]])
    np.testing.assert_array_equal(run.schedules["D"].times, [0, 2])
    assert (run.numbers, run.events[0].add) == ({"X.initial": 1.34, "S.initial": 7}, {"S": 4})
    for old, new, message in [
        ('"cX"', '"cZ"', "unknown column 'cZ'"),
        ("until", "untill", "Did you mean 'until'"),
        ("{ S = 4.0 }", "{ Q = 4.0 }", "unknown species 'Q'"),
        ("add = { S = 4.0 }", "withdraw = 0.1", "needs a reactor with a `volume`"),
        ("format = 1", "format = 2", "format 2"),
        ("online.csv", "absent.csv", "absent.csv: cannot read"),
    ]:
        with pytest.raises(bj.InputError, match=message):
            load(tmp_path, text.replace(old, new), "run.toml")


def test_a_temperature_is_not_taken_for_the_time():
    with pytest.raises(bj.InputError, match="time column is missing"):
        bj.load_experiment({"hours": [0, 1], "T": [30, 31], "X": [1, 2]}, monod(inputs={"D": 0, "T": 30}))


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ("time (h),X\n1,1\n", "time (min),X\n60,1\n", "different units"),
        ("time,D\n0,1\n", "time,X,D\n2,0.2,1\n", "given twice"),
    ],
)
def test_files_that_disagree(tmp_path, first, second, message):
    for name, text in {
        "a.csv": first,
        "b.csv": second,
        "run.toml": 'data = [{ file = "a.csv" }, { file = "b.csv" }]',
    }.items():
        (tmp_path / name).write_text(text)
    with pytest.raises(bj.InputError, match=message):
        bj.load_experiment(tmp_path / "run.toml", monod(time_unit=""))
