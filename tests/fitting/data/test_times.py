"""Dates and times as predictors. The seconds are read back as the y that equals them."""

import io

import numpy as np
import openpyxl
import pandas
import pytest

import merlin


def fitted(cells, seconds, header="t,y\n", separator=",", model="y = a + b*t", **options):
    text = "".join(f"{cell}{separator}{y}\n" for cell, y in zip(cells, seconds, strict=True))
    fit = merlin.fit(model, io.StringIO(header + text), {"a": 1, "b": 2}, **options)
    assert (fit.values["a"], fit.values["b"]) == pytest.approx((0, 1), abs=1e-6)
    return fit


DAY = 86400


@pytest.mark.parametrize(
    ("cells", "seconds", "origin"),
    [
        (
            "2024-02-28 23:00:00|2024-02-29T23:00:00.5|2024-03-01 00:00",
            (0, DAY + 0.5, DAY + 3600),
            "2024-02-28 23:00:00",
        ),
        (
            "2024-03-31T01:30+01:00|2024-03-31T03:30+02:00|2024-03-31T02:00Z",
            (0, 3600, 5400),
            "01:30+01:00",
        ),
        ("12/05/2024|13/05/2024|01/06/2024", (0, DAY, 20 * DAY), "day first"),
        (
            "5/12/24 11:00 AM|5/12/24 12:00 PM|5/31/24 12:00 AM",
            (0, 3600, 19 * DAY - 39600),
            "month first",
        ),
        ("05.06.2024 09:00|05.06.2024 09:01|05.06.2024 09:03", (0, 60, 180), "05.06.2024 09:00"),
        ("30-Dec-23|31-Dec-23|2-Jan-24", (0, DAY, 3 * DAY), "30-Dec-23"),
        ("2023-12|2024-01|2024-02", (0, 31 * DAY, 62 * DAY), "2023-12"),
        ("0:00:30|0:05:00|26:00:00", (30, 300, 93600), "0:00:00"),
        ("2:00:00|8:00:00|48:00:00", (7200, 28800, 2 * DAY), "0:00:00"),
        ("0:00:00|5:00:00|9:00:00|13:00:00|0:00:00", (0, 18000, 32400, 46800, 0), "0:00:00"),
        ("0:00:00|8:00:00|16:00:00|0:00:00", (0, 28800, 57600, DAY), "through midnight"),
        ("23:59:00|23:59:30|0:01:00", (0, 30, 120), "23:59:00"),
        ("-0:30:00|2:00:00|3:00:00", (-1800, 7200, 10800), "0:00:00"),
        ("0 days 02:00:00|-1 days +23:30:00|1 days 00:00:00", (7200, -1800, DAY), "0:00:00"),
        ("00:01.5|00:03.0|01:00.25", (1.5, 3, 60.25), "0:00:00"),
    ],
)
def test_times_are_seconds_from_an_origin_that_is_reported(cells, seconds, origin):
    fit = fitted(cells.split("|"), seconds)
    assert origin in fit.columns[0]["t"]["note"]
    assert origin in str(fit)


@pytest.mark.parametrize(
    ("cells", "choice", "seconds"),
    [
        ("01/02/2024 01/03/2024 01/05/2024", "mdy", (0, DAY, 3 * DAY)),
        ("01/02/2024 01/03/2024 01/05/2024", "dmy", (0, 29 * DAY, 90 * DAY)),
        ("0:10 0:20 1:30", "ms", (10, 20, 90)),
        ("75:00 80:00 90:30", "ms", (4500, 4800, 5430)),
        ("0:10 0:20 1:30", "hm", (600, 1200, 5400)),
    ],
)
def test_an_ambiguous_time_is_never_guessed(cells, choice, seconds):
    with pytest.raises(merlin.MerlinError, match=f"--times {choice}"):
        fitted(cells.split(), seconds)
    fitted(cells.split(), seconds, times=choice)


def test_a_date_and_a_clock_side_by_side_are_one_stamp():
    cells, seconds = (
        ("2024-05-06 09:00:00", "2024-05-07 09:00:00", "2024-05-09 09:00:01"),
        (0, DAY, 3 * DAY + 1),
    )
    fitted(cells, seconds, "date t y\n", " ")
    fitted(cells, seconds, "t y\n", " ")
    fitted(cells, seconds, "", " ", "y = a + b*x")


def test_dates_in_memory():
    stamps, y = pandas.date_range("2024-05-06", periods=4, freq="min"), 60.0 * np.arange(4)
    for t in stamps, stamps.tz_localize("UTC"), stamps - stamps[0], list(stamps.to_pydatetime()):
        fit = merlin.fit("y = a + b*t", pandas.DataFrame({"t": t, "y": y}), {"a": 1, "b": 2})
        assert fit.values == pytest.approx({"a": 0, "b": 1}, abs=1e-9)


def test_a_parameter_may_differ_from_a_column_of_times_by_its_letter_case():
    text = "D,x,y\n" + "".join(f"2024-01-0{k},{k * k},{2 + 3 * k * k}\n" for k in range(1, 6))
    with pytest.warns(UserWarning, match="d is taken as a parameter"):
        fit = merlin.fit("y = c + d*x", io.StringIO(text))
    assert fit.values == pytest.approx({"c": 2, "d": 3})
    for model in "y = a + b*d", "y = a*x + b*`d`":
        assert list(merlin.fit(model, io.StringIO(text)).values) == ["a", "b"]


@pytest.mark.parametrize(
    ("form", "hours"), [("[h]:mm:ss", (2, 3, 8)), ("[h]:mm:ss", (-1, 3, 8)), ("h:mm", (6, 24, 42))]
)
def test_a_duration_in_a_workbook_counts_from_zero(form, hours, folder):
    book = openpyxl.Workbook()
    for row in [("t", "y"), *((hour / 24, hour * 3600) for hour in hours)]:
        book.active.append(row)
        book.active.cell(book.active.max_row, 1).number_format = form
    book.save("book.xlsx")
    assert merlin.fit("y = a + b*t", "book.xlsx").values == pytest.approx(
        {"a": 0, "b": 1}, abs=1e-6
    )
