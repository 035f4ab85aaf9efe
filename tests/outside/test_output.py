"""Text as solvers write it is read right, or refused for its cause."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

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
        (b"t;h\n1,5;2,25", "one number or several"),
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
