"""Text as solvers write it is read right, or refused for its cause."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mlmc_dask as ml
from mlmc_dask.outside.output import read_numbers


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"1.5 -2e-3\n\n  .25\t4.\n", [1.5, -0.002, 0.25, 4]),
        (b" 0.15D+01 -0.20d-02 1.0Q0", [1.5, -0.002, 1]),
        (b" 0.1234-100 -0.5+101", [0.1234e-100, -0.5e101]),
        (b"-0.1000E+01-0.2000E-01\n-1.250-100.500", [-1, -0.02, -1.25, -100.5]),
        (b" 3*1.5, 2.0", [1.5, 1.5, 1.5, 2]),
        (b"1.5,2,\r\n3,4.5,\r\n,,\r\n\x1a", [1.5, 2, 3, 4.5]),
        (b"1, 2\r3, 4\r", [1, 2, 3, 4]),
        (b"1,2,3", [1, 2, 3]),
        (b"1e-05,2e-05", [1e-5, 2e-5]),
        (b"1.5;2.5", [1.5, 2.5]),
        (b"# run 7\n! 8\n% 9\n// 10\n1.5 # 20 \xb0C\n2.5! 11", [1.5, 2.5]),
        (b'"time (s)","height (m)"\n"1.5","2.5"', [1.5, 2.5]),
        (b"t h1\n1.5 2.5", [1.5, 2.5]),
        (b"[[1.5, 2.5],\n [3.5, 4.5]]", [1.5, 2.5, 3.5, 4.5]),
        (
            b"NaN\n-Infinity\n-nan(ind)\n1.#INF00\n-1.#IND",
            [np.nan, -np.inf, np.nan, np.inf, np.nan],
        ),
        *(
            ("\ufeff1.5\r\n−2.5\r\n".encode(encoding), [1.5, -2.5])
            for encoding in ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le"]
        ),
    ],
)
def test_is_read(content, expected):
    np.testing.assert_array_equal(read_numbers(content), expected)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"# nothing\n", "no numbers"),
        (b"1,5\n2,25\n", "line 1 .*'1,5', which may be one number or several"),
        (b"t;h\n1,500;2,250", "one number or several"),
        (b"1,500E+00 2,250E+00", "one number or several"),
        (b"0.5\n1,234.5", "line 2 .*thousands"),
        (b"1.5,,2.5", "empty field"),
        (b"1.5 ********", "too wide for its Fortran format"),
        (b"[1.5 ... 2.5]", "left out"),
        (b"iteration 5 residual 1e-3\n1.5", "line 1 .*'iteration', which is not a number"),
        (b"Warning: not converged\n1.5\n2.5", "not a number"),
        (b"1.5\n#DIV/0!\n2.5", "line 2 .*not a number"),
        (b"NA\n1.5", "not a number"),
        (b"(1.0,2.0)", "not a number"),
        (b"1.0002.000", "not a number"),
        (b"2024-01-02", "not a number"),
        (b"50%", "not a number"),
        (b"1_000", "not a number"),
        (np.arange(3.0).tobytes(), "binary"),
    ],
)
def test_is_refused(content, cause):
    with pytest.raises(ValueError, match=cause):
        read_numbers(content)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.lists(st.floats(), min_size=1), st.sampled_from([" ", ", ", "\t", ";", "\r\n"]))
def test_every_double_survives(values, separator):
    text = separator.join(f"{value:.16E}".replace("E", "D") for value in values)
    np.testing.assert_array_equal(read_numbers(text.encode()), values)


NAN = np.nan
PROBES = """\
# Probe 0 (0 0 0)
# Probe 1 (1 0 0)
#  Probe  0  1
#   Time
 0.1  (1.5 2.5 0)  (3.5 4.5 0)
 0.2  (5.5 6.5 0)  (7.5 8.5 0)
"""
LOG = """\
Solver 2.1, started 12:30:05
Step 1: residual = 1e-3, dt = 0.5 s
Step 2: residual = 1e-9, dt = 0.25 s
status = converged

 time (s)   height (m)
 ---------------------
      0.0          1.5
      0.5          2.5

 cells   seconds
   100       0.3
max drag = 3.5 N  lift = 4.5 N
mass 7.5
"""


@pytest.mark.parametrize(
    ("text", "columns", "expected"),
    [
        ("a,b\n1.5,4.5\n2.5,\n3.5,6.5\n", (), [1.5, 4.5, 2.5, NAN, 3.5, 6.5]),
        ("t\ta\tb\n0.0\t1.5\t2.5\n0.5\t\t3.5\n", (), [0, 1.5, 2.5, 0.5, NAN, 3.5]),
        ("t\t\ta\n0.0\t\t1.5\n0.5\t2.5\n", (), [0, 1.5, 0.5, 2.5]),
        ("a,b,\n1,2,\n3,4\n", (), [1, 2, 3, 4]),
        ("time,Gauge 1,Gauge 2\n0.0,1.5,2.5\n", (), [0, 1.5, 2.5]),
        ("time   Gauge 1   Gauge 2\n0.0 1.5 2.5\n", ["Gauge 2"], [2.5]),
        ("time,Gauge #1,load %\n0.0,1.5,2.5\n", ["load %"], [2.5]),
        ("Run 7 of case A\n\ntime,a\n0.0,1.5\n", (), [0, 1.5]),
        ("time,a\ns,m\n0.0,1.5\n", (), [0, 1.5]),
        ("step,a\n,m/s\n3,1.5\n", (), [3, 1.5]),
        ("step,a\n1,m/s\n3,1.5\n", (), [3, 1.5]),
        ("time a\n[s] [kg m^-3]\n0.0 1.5\n", ["a"], [1.5]),
        ("time,a\nsince start,above datum\n0.0,1.5\n", ["a"], [1.5]),
        ("t h\n0 1.5\nt h\n1 2.5\n", (), [0, 1.5, 1, 2.5]),
        ("h error\n0.1 0.2\n", (), [0.1, 0.2]),
        ("height\n1.5\n", (), [1.5]),
        ("x y\n-1.250-100.500\n", ["y"], [-100.5]),
        ("| t | h |\n|---|---|\n| 0 | 1.5 |\n", (), [0, 1.5]),
        ("0,1,2\n0.0,1.5,3.5\n0.5,2.5,4.5\n", (), [0, 1.5, 3.5, 0.5, 2.5, 4.5]),
        ("0,1\n0.1,0.9\n0.2,0.8\n", (), [0, 1, 0.1, 0.9, 0.2, 0.8]),
        ("0,1\n1.5,2.5\n", [0, 1], [0, 1, 1.5, 2.5]),
        ("0,1\n1.5,2.5\n", ["0", "1"], [1.5, 2.5]),
        ("time,0.5,1.0\n0.0,1.5,2.5\n", ["0.5"], [1.5]),
        ("gauge,height\nA,1.5\nB 2,2.5\nDone\n", ["height"], [1.5, 2.5]),
        ("Results of the run\n1.5 2.5\n3.5 4.5\nDone\n", [-1, 0], [2.5, 1.5, 4.5, 3.5]),
        ("# h is in m\n# t x h\n0 1.5 2.5\n", ["h"], [2.5]),
        ("Diverged\n0.0\n", ["Diverged"], [0]),
        # R: print, write.table, write.csv and write.csv2
        ("[1] 1.5 2.5 3.5\n", (), [1.5, 2.5, 3.5]),
        (" [1] 1.5  NA\n [3] 3.5\n[1] 4\n", (), [1.5, NAN, 3.5, 4]),
        ("[1]\n", (), [1]),
        ("     [,1] [,2]\n[1,]  1.5  2.5\n[2,]  3.5  4.5\n", (), [1.5, 2.5, 3.5, 4.5]),
        ("[[1]]\n[1] 1.5\n\n[[2]]\n[1] 2.5\n", (), [1.5, 2.5]),
        ("$a\n[1] 1.5\n\n$b\n[1] 2.5 3.5\n", ["b"], [2.5, 3.5]),
        ("    a   b\n1 1.5  NA\n2 3.5 4.5\n", (), [1.5, NAN, 3.5, 4.5]),
        ('"a" "b"\n"1" 1.5 2.5\n"2" 3.5 NA\n', (), [1.5, 2.5, 3.5, NAN]),
        ("a b\n1 1.5 2.5\n2 3.5 4.5\n", ["b"], [2.5, 4.5]),
        ('"","a","b"\n"x",1.5,2.5\n"y",3.5,NA\n', (), [1.5, 2.5, 3.5, NAN]),
        ('"";"a";"b"\n"1";1,5;2,125\n', (), [1.5, 2.125]),
        # OpenFOAM
        ("# Probe 0 (0 0 0)\n# Time\n 0.1  (1.5 2.5 0)\n", (), [0.1, 1.5, 2.5, 0]),
        (PROBES, ["Probe 1"], [3.5, 4.5, 0, 7.5, 8.5, 0]),
        (PROBES, ["Time"], [0.1, 0.2]),
        (PROBES, [2], [3.5, 4.5, 0, 7.5, 8.5, 0]),
        ("0.1\t((1 2 3) (4 5 6))\n", (), [0.1, 1, 2, 3, 4, 5, 6]),
        ("# Time \t(f_x f_y f_z)\n0.1 \t(1 2 3)\n", ["f_y"], [2]),
        ("# Force coefficients\n# Time \tCd \tCl\n1 \t1.5\t2.5\n", ["Cl", "Cd"], [2.5, 1.5]),
        # Names with values
        ("result = 1.23\n", (), [1.23]),
        ("Case A\ndrag: 1.5 kN\nL2 error = 2.5D-01\nu = 1 2 3\n", (), [1.5, 0.25, 1, 2, 3]),
        ("a=1,b=2 c=3\n", (), [1, 2, 3]),
        ("t = 0, h [m] = 1.5\nt = 1, h [m] = 2.5\n", ["h", "t"], [1.5, 0, 2.5, 1]),
        ("x =\n\n   1.5   2.5\n   3.5   4.5\n", (), [1.5, 2.5, 3.5, 4.5]),
        ("&OUT\n A= 1.5 ,\n B= 2*2.5 ,\n 3.5 ,\n /\n", (), [1.5, 2.5, 2.5, 3.5]),
        ('{"a":1.5,"b":[2.5,3.5],"c":null}', (), [1.5, 2.5, 3.5, NAN]),
        ('{\n "ok": true,\n "b": [\n  2.5,\n  3.5\n ]\n}', ["b"], [2.5, 3.5]),
        ("{'a': np.float64(1.5), 'b': 2}", (), [1.5, 2]),
        (LOG, ["height", "time (s)"], [1.5, 0, 2.5, 0.5]),
        (LOG, ["lift", "max drag"], [4.5, 3.5]),
        (LOG, ["residual"], [1e-3, 1e-9]),
        (LOG, ["mass"], [7.5]),
    ],
)
def test_layout_is_read(text, columns, expected):
    np.testing.assert_array_equal(read_numbers(text.encode(), columns), expected)


@pytest.mark.parametrize(
    ("text", "columns", "cause"),
    [
        ("t,a,b\n0.0,1.5,2.5\n0.5,3.5\n", (), "line 3 .*2 values under the 3 names"),
        ("t,a,b\n0.5,3.5\n", (), "line 2 .*2 values under the 3 names"),
        ("t a b\n0.5 3.5\n", ["a"], "line 2 .*2 values under the 3 names"),
        ("t a\n0 1.5\n1 2.5 3.5\n", ["a"], "line 3 .*3 values under the 2 names"),
        ("1 2 3\n4 5\n", [0], "line 2 .*2 values"),
        ("1.5,4.5\n2.5,\n3.5,6.5\n", (), "line 2 .*empty field"),
        ("1.5\t4.5\n\t2.5\n", (), "line 2 .*empty field"),
        ("a,b\n1.5,4.5\n,\n", (), "line 3 .*missing values or a gap"),
        ("Diverged\n0.0\n", (), "line 1 .*failure"),
        ("Not converged\n0.0 0.0\n", (), "line 1 .*failure"),
        ("ERROR: bad mesh\nt,a\n0.0,0.0\n", (), "line 1 .*failure"),
        ("Aborted at t = 0.5\n", (), "line 1 .*failure"),
        ("Results of the run\n1.5 2.5\n", (), "line 1 .*columns="),
        ("My results\n1 1.5 2.5\n", (), "line 1 .*columns="),
        ("0,1\n1.5,2.5\n", (), "may be data, or the names that pandas gives"),
        ("1.5,abc\n2.5,3.5\n", (), "line 1 .*'abc'"),
        ("t,a\n#DIV/0!,1.5\n", (), "line 2 .*'#DIV/0!', which is not a number"),
        ("t,a\nNA,***\n0.0,1.5\n", (), "line 2 .*asterisks"),
        ("t,a\n0.0,1 234.5\n", (), "not a number"),
        ("gauge,height\nA,1.5\n", (), "line 2 .*'A'.*columns="),
        ("gauge,height\nA,1.5\nB,oops\n", ["height"], "line 3 .*'oops'"),
        ("t,a\n0.0,1.5\nTotal,1.5\n", ["a"], "line 3 .*'Total'"),
        ("t,a\n0.0,1.5\nDone\n", (), "line 3 .*not a number"),
        ("t a\n0 1.5\nreducing step\n1 2.5\n", ["a"], "line 3 .*interrupts the table"),
        ("t,a,a\n0,1.5,2.5\n", ["a"], "several columns 'a'"),
        ("t,height\n0,1.5\n", ["hieght"], "no column 'hieght' .did you mean 'height'"),
        ("1.5 2.5\n", ["a"], "give positions"),
        ("1.5 2.5\n", [2], "2 columns, counted from 0"),
        ("[0] 1.5\n", (), "a number or a label"),
        ("     [,1]\n[1,]  1.5\n     [,2]\n[1,]  2.5\n", (), "line 3"),
        ("Re = 100\nt,a\n0.0,1.5\n", (), "line 1 .*a title or a result"),
        ("a = oops\nb = 2.5\n", (), "line 1 .*'oops'"),
        ("a = 1.5\nb =\n", (), "line 2 .*no whole value"),
        ("a = [1.5, 2.5\n", (), "no whole value"),
        ("a = 1,5\n", (), "one number or several"),
        ("a = 1.5 +/- 0.1\n", ["a"], "not a number"),
        ("a = 1.5 million\n", ["a"], "not a number"),
        ("a = 12:30\n", (), "not a number"),
        ("a = 1.5 m\na = 900 mm\n", ["a"], "changes the unit"),
        ("a = 1\nb = 2\na = 3\n", ["a", "b"], "equally often"),
        ("n = 2\n1.5\n2.5\n", (), "line 2 .*may or may not belong to 'n'"),
        ("x =\n 1.0e+03 *\n 1.5 2.5\n", ["x"], "not a number"),
        (LOG, (), "line 2"),
    ],
)
def test_layout_is_refused(text, columns, cause):
    with pytest.raises(ValueError, match=cause):
        read_numbers(text.encode(), columns)


WRITERS = [
    lambda frame: frame.to_csv(),
    lambda frame: frame.to_csv(index=False),
    lambda frame: frame.to_csv(sep="\t"),
    lambda frame: frame.to_csv(sep=";", decimal=","),
    lambda frame: frame.to_csv(quoting=1, lineterminator="\r\n"),
    lambda frame: frame.to_string(),
    lambda frame: frame.to_string(index=False),
]


@settings(max_examples=100, deadline=None, derandomize=True, database=None)
@given(st.data(), st.sampled_from(WRITERS), st.integers(1, 3), st.integers(1, 3))
def test_what_pandas_writes_is_read_right_or_refused(data, write, rows, width):
    entries = st.sampled_from([0.0, 1.0, -2.5, 0.125, 12.75, NAN])
    values = np.array([[data.draw(entries) for _ in range(width)] for _ in range(rows)])
    names = data.draw(st.sampled_from([["t", "h", "s"], ["time", "a_1", "U:0"], [0, 1, 2]]))[:width]
    index = data.draw(st.sampled_from([range(rows), range(9, 9 + rows), list("xyz"[:rows])]))
    content = write(pd.DataFrame(values, index, names)).encode()
    for columns, expected in [((), values), ([str(names[-1])], values[:, -1])]:
        if names == [0] and not columns:
            continue  # a lone 0 is taken for data, as the manual says
        try:
            np.testing.assert_array_equal(read_numbers(content, columns), expected.ravel())
        except ValueError:
            assert names[0] == 0 or np.isnan(values).all(axis=1).any()


def test_a_printed_series_loses_its_index():
    text = str(pd.Series([1.5, 2.5], name="h"))
    np.testing.assert_array_equal(read_numbers(text.encode()), [1.5, 2.5])


def saved(save, *arrays, **named):
    file = io.BytesIO()
    save(file, *arrays, **named)
    return file.getvalue()


GRID = np.asfortranarray([[1, 2], [3, 4]], dtype=">f4")
RECORDS = np.array([(1, 2.5), (3, 4.5)], dtype=[("t", int), ("h", float)])


@pytest.mark.parametrize(
    ("content", "columns", "expected"),
    [
        (saved(np.save, GRID), (), [1, 2, 3, 4]),
        (saved(np.save, GRID), [1], [2, 4]),
        (saved(np.save, 1.5), (), [1.5]),
        (saved(np.save, RECORDS), ["h", "t"], [2.5, 1, 4.5, 3]),
        (saved(np.savez, a=GRID, b=0.5), ["b", "a"], [0.5, 1, 2, 3, 4]),
        (saved(np.save, GRID)[:-1], (), "no whole NumPy file"),
        (saved(np.save, GRID) * 2, (), "more follows"),
        (saved(np.save, np.array([None])), (), "no whole NumPy file"),
        (saved(np.save, [1j]), (), "complex"),
        (saved(np.save, GRID), ["h"], "no names"),
        (saved(np.savez, a=GRID), ["h"], r"its names are \['a'\]"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
def test_numpy_files(content, columns, expected):
    if isinstance(expected, str):
        with pytest.raises(ValueError, match=expected):
            read_numbers(content, columns)
    else:
        np.testing.assert_array_equal(read_numbers(content, columns), expected)


def test_an_executable_picks_columns():
    solver = ml.Executable(["printf", r"t,a,b\n0,%s,%s\n", "{theta}"], columns=["b", "a"])
    np.testing.assert_array_equal(solver([1.5, 2.5]), [2.5, 1.5])
    for columns in [], ["a", 0], True, {"a", "b"}:
        with pytest.raises(TypeError, match="columns must be a list of names"):
            ml.Executable("true", columns=columns)
    with pytest.raises(ValueError, match="output is a function"):
        ml.Executable("true", output=np.loadtxt, columns="a")


CASES = Path(__file__).resolve().parents[3] / "shared" / "cases" / "files"
RIGHT = {
    "out_diverged.txt": "line 1 .*failure",
    "out_foam_vectors.txt": [0.1, 1.5, 2.5, 0, 0.2, 3.5, 4.5, 0],
    "out_numbered_names.csv": [0, 1.5, 2.5],
    "out_pandas_index.csv": [0, 1.5, 3.5, 0.5, 2.5, 4.5],
    "out_pandas_nan.csv": [1.5, 4.5, 2.5, NAN, 3.5, 6.5],
    "out_pandas_numeric_header.csv": [0, 1.5, 3.5, 0.5, 2.5, 4.5],
    "out_r_print.txt": [1.5, 2.5, 3.5],
    "out_result.txt": [1.23],
    "out_short_row.csv": "line 3 .*2 values under the 3 names",
    "out_tab_empty.tsv": [0, 1.5, 2.5, 0.5, NAN, 3.5],
    "out_title.csv": [0, 1.5],
    "out_units.csv": [0, 1.5],
}


@pytest.mark.skipif(not CASES.is_dir(), reason="the files are not in ../shared/cases/files")
@pytest.mark.parametrize(("name", "right"), RIGHT.items(), ids=RIGHT)
def test_files_as_solvers_wrote_them(name, right):
    content = (CASES / name).read_bytes()
    if isinstance(right, str):
        with pytest.raises(ValueError, match=right):
            read_numbers(content)
    else:
        np.testing.assert_array_equal(read_numbers(content), right)
