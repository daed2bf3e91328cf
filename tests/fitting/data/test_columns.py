"""What a column holds, and tables whose series run along the rows."""

import io

import numpy as np
import pytest

import merlin
from merlin.fitting.data.dataset import Reading
from merlin.fitting.data.reader import read


def test_transpose_takes_each_row_as_a_column():
    text = "t,1,2,3,4\nv,3,5,7,9\n"
    fit = merlin.fit("v = a + b*t", io.StringIO(text), transpose=True)
    assert dict(fit.values) == pytest.approx({"a": 1, "b": 2})


CENSORED = ["<0.5", "< 0,5", "<=0.5", "≤0.5", "2,5", ">90"]


@pytest.mark.parametrize("as_text", [True, False])
def test_limits_are_kept_beside_the_numbers(as_text):
    text = "t;y\n" + "".join(f"{k};{cell}\n" for k, cell in enumerate(CENSORED))
    data = io.StringIO(text) if as_text else {"t": range(6), "y": CENSORED}
    t, y = read(data, Reading()).columns
    below, above = y.limits()
    np.testing.assert_equal(below, [0.5] * 4 + [np.nan] * 2)
    np.testing.assert_equal(above, [np.nan] * 5 + [90])
    np.testing.assert_equal(y.values, [np.nan] * 4 + [2.5, np.nan])
    assert t.limits() is None
