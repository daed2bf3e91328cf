"""Files with several tables, or with other things around one. All data are made up."""

import io

import numpy as np
import openpyxl
import pytest

import merlin

pytestmark = pytest.mark.filterwarnings("error")


def rows(a, b, xs=(1, 2, 3, 4.5), form="{x} {y}"):
    return "".join(form.format(x=x, y=a + b * x, k=k) + "\n" for k, x in enumerate(xs))


def line(text, model="y = a + b*x", **options):
    data = text if text.endswith(".xlsx") else io.StringIO(text)
    fit = merlin.fit(model, data, {"a": 1, "b": 1}, **options)
    return pytest.approx((fit.values["a"], fit.values["b"], fit.rows), abs=1e-9)


def blocks(text):
    return merlin.describe(io.StringIO(text)).as_dict()["blocks"]


CSV, TABS = "{x},{y}", "\t{k}\t{x}\t{y}"
TWO_CURVES = (
    "REST\tTABLE\t30\n\tPt\tT\tVf\tOver\n\t#\ts\tV\tbits\n"
    + rows(5, -1, range(30), TABS + "\t....")
    + "EOC\tQUANT\t-0.3\tOpen circuit\nSWEEP\tTABLE\n"
    + "\tPt\tFreq\tZ\tPhase\tVdc\n\t#\tHz\tohm\tdeg\tV\n"
    + rows(1.5, 2, form=TABS + "\t3\t4")
)


def test_the_formula_chooses_the_table():
    assert line(TWO_CURVES, "Z = a + b*Freq") == (1.5, 2, 4)
    assert line(TWO_CURVES, "Vf = a + b*T") == (5, -1, 30)
    with pytest.raises(merlin.MerlinError, match="other tables"):
        line(TWO_CURVES, "Zreal = a + b*f")


def test_the_header_of_one_table_is_not_lent_to_the_next():
    text = "u,v\n" + rows(0, 7, form=CSV) + "\nv,u\n" + rows(1.5, 2, range(9), "{y},{x}")
    assert line(text, "v = a + b*u", block=2) == (1.5, 2, 9)


SEPARATE = {
    "titles": "x,y\nUP\n" + rows(0, 7, form=CSV) + "DOWN\n" + rows(1.5, 2, (4, 3, 2, 1), CSV),
    "settings": "".join(
        f"Scan: {n}\nGain: 5\n" + rows(*p) for n, p in ((1, (0, 7)), (2, (1.5, 2)))
    ),
    "headers": "x,y\n" + rows(0, 7, form=CSV) + "y,x\n" + rows(1.5, 2, form="{y},{x}"),
}
LOOSE = {
    "gnuplot": rows(0, 7) + "\n\n" + rows(1.5, 2, (5, 6, 7, 8)),
    "x starts again": rows(0, 7) + "\n" + rows(1.5, 2),
    "regions": "# Region: O\n" + rows(0, 7) + "\n# Region: C\n" + rows(1.5, 2, range(280, 284)),
    "files run together": "x y\n" + rows(0, 7) + "x y\n" + rows(1.5, 2),
}


@pytest.mark.parametrize("kind", SEPARATE | LOOSE)
def test_alike_tables_are_never_pooled_unseen(kind):
    text, words = (SEPARATE | LOOSE)[kind], r"2 blocks.*lines.*--block N.*--by block"
    refused = pytest.raises(merlin.MerlinError, match=words)
    with refused if kind in SEPARATE else pytest.warns(UserWarning, match=words):
        line(text)
    assert line(text, block=1) == (0, 7, 4)
    assert line(text, block="2") == (1.5, 2, 4)


def test_a_block_is_chosen_by_its_title():
    assert line(SEPARATE["titles"], block="down") == (1.5, 2, 4)
    assert [block["title"] for block in blocks(LOOSE["regions"])] == ["O", "C"]
    with pytest.raises(merlin.MerlinError, match='no single block 3; it has 1 "UP"'):
        line(SEPARATE["titles"], block=3)


def test_blocks_are_joined_by_their_headings():
    first = "x (s),y\n" + rows(1.5, 2, form=CSV)
    assert line(first + "y,x (s)\n" + rows(1.5, 2, form="{y},{x}"), block="all") == (1.5, 2, 8)
    with pytest.raises(merlin.MerlinError, match=r"x \(s\), and another x \(min\)"):
        line(first + "x (min),y\n" + rows(1.5, 2, form=CSV), block="all")


LONG = range(1, 2201)
ONE_TABLE = {
    "a page header": "x y\n" + rows(1.5, 2, (1, 2, 3)) + "\nx y\n" + rows(1.5, 2, (4, 5, 6)),
    "a remark": rows(1.5, 2, (1, 2, 3))
    + "\n# the lamp was changed here\n"
    + rows(1.5, 2, (4, 5, 6)),
    "settings shaped like rows": "Samples,6,6\nDelta,0.1,0.1\n"
    + rows(1.5, 2, range(6), "{x},{y},9"),
    "weights above": "Weights:\n1 1\nOffsets:\n0 0\nData:\n" + rows(1.5, 2, range(6)),
    "a small table above": "1 10 20 3\n2 20 40 3\n3 40 90 3\n\n" + rows(1.5, 2, range(40)),
    "settings beside": "Length:,6,,0,1.5\nSource,CH2,,1,3.5\nScale,0.5,,2,5.5\n"
    + rows(1.5, 2, (3, 4, 5), ",,,{x},{y}"),
    "a late column": rows(1.5, 2, range(7)) + rows(1.5, 2, (7, 8, 9, 10), "{x} {y} 0.5"),
    "a late column in CSV": rows(1.5, 2, range(7), CSV) + rows(1.5, 2, (7, 8, 9), "{x},{y},0.5"),
    "a column that is mostly there": rows(1.5, 2, (1, 10, 100))
    + rows(1.5, 2, range(101, 110), "{x} {y} 0.5"),
    "a column that ends early": rows(1.5, 2, range(7), "{x} {y} 0.5") + rows(1.5, 2, (10, 20, 300)),
    "a late column in a long file": rows(1.5, 2, LONG)
    + rows(1.5, 2, range(2201, 4400), "{x} {y} 7"),
    "commas of two kinds": "400,5, 802,5\n401,25, 804,0\n402,125, 805,75\n",
    "names spaced in one cell": '"run"\n4\n"  n   x (Hz)   y"\n' + rows(1.5, 2, form="{k},{x},{y}"),
    "spec's labels": "#S 1 ascan\n#L y  x\n" + rows(1.5, 2, form="{y} {x}"),
    "uncertainties in brackets": rows(1.5, 2, form="{x} {y}(12) 7"),
}
COUNTS = (6, 6, 6, 6, 40, 6, 11, 10, 12, 10, 4399, 3, 4, 4, 4)


@pytest.mark.parametrize(("kind", "count"), [*zip(ONE_TABLE, COUNTS, strict=True)])
def test_one_table_is_read_whole_with_no_warning(kind, count):
    assert line(ONE_TABLE[kind]) == (1.5, 2, count)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            rows(0, 1, range(9), "{x} {x} 3") + "\n" + rows(1.5, 2, range(20)),
            "several shapes.*--block",
        ),
        (rows(1.5, 2) + "5 11.5 6 13.5\n" + rows(1.5, 2, (7, 8)), "line 5.*run together"),
        (
            "x,y\n" + rows(1.5, 2, form=CSV) + rows(0, 0, range(5, 12), "{x},"),
            "only 4 rows.*--lines",
        ),
        ("x,y\n#DIV/0!,3\n" + rows(1.5, 2, form=CSV), 'line 2: x is "#DIV/0!"'),
        ("x,y\n1:00:00,inf\n" + rows(1.5, 2, form="1:00:0{k},{y}"), "line 2"),
        ("x,y\n" + rows(1.5, 2, form=CSV) + "5,11,5\n6,13.5\n", "line 6: 3 fields"),
    ],
)
def test_rows_that_may_be_lost_are_named(text, words):
    with pytest.warns(UserWarning, match=words):
        line(text)


def test_an_empty_line_does_not_cost_the_first_row():
    beside = "Length,6,,0,1.5,\n\nSource,CH2,,1,3.5,\nScale,0.5,,2,5.5,\n"
    assert line(beside + rows(1.5, 2, (3, 4, 5, 6), ",,,{x},{y},")) == (1.5, 2, 7)


def test_comments_above_a_table_are_told_from_other_lines():
    left_out = blocks("# made up\nA title\nx y z\n" + rows(1.5, 2, form="{x} {y} 1"))[0]["left_out"]
    assert {one["reason"]: one["at"] for one in left_out} == {
        "comment": [1],
        "above the table": [2],
    }


def test_values_under_a_label_are_no_part_of_the_counts_below():
    counts = rows(1.5, 2, range(1, 201), "{y}")
    text = f"$ID:\na source\n$TIME:\n296 300\n$DATA:\n0 1023\n{counts}$ROI:\n0\n$SET:\nNone\n0\n0\n"
    assert line(text) == (1.5, 2, 200)


def test_sections_give_titles_and_part_short_tables():
    def section(title, *table):
        return f"[{title}]\nGain\t3\nRange\t5\nCount\t9\nx\tPlate #\ty\n{rows(*table)}\n"

    form = "{x}\t7\t{y}"
    text = section("Detector A", 0, 7, (5, 6), form) + section(
        "Detector B", 1.5, 2, (1, 2, 3), form
    )
    assert [(b["title"], b["rows"]) for b in blocks(text)] == [("Detector A", 2), ("Detector B", 3)]
    assert line(text, block="b") == (1.5, 2, 3)


def test_a_title_in_the_column_of_labels_parts_runs():
    first, second = (rows(*p, form="s,{x},{y}") for p in ((0, 7), (1.5, 2)))
    with pytest.raises(merlin.MerlinError, match="2 blocks"):
        line(f"id,x,y\n{first}Second run\n{second}")
    later = rows(1.5, 2, (5, 6), "s,{x},{y}")
    assert line(f"id,x,y\n{second}Heating\n{later}") == (1.5, 2, 6)


@pytest.mark.parametrize("separator", ["\t", ",", "  "])
def test_the_numbers_above_a_plate_are_not_a_row(separator):
    def plate(title, a, b):
        wells = (f"{row}|{x}|{a + b * x}|7|9\n" for row, x in zip("ABC", (3, 1, 2), strict=True))
        return f"{title}\n|1|2|3|4\n{''.join(wells)}\n".replace("|", separator)

    text = plate("Blank", 0, 7) + plate("Sample", 1.5, 2)
    assert [block["rows"] for block in blocks(text)] == [3, 3]
    assert line(text, block=2) == (1.5, 2, 3)


def test_a_first_row_of_wavelengths_is_a_doubt():
    text = "0,400,410,420,430,440,450\n" + rows(1.5, 2, form="{x},{y},90,7,300,8,2000")
    with pytest.warns(UserWarning, match="line 1.*head the columns.*--lines 2:"):
        line(text)
    assert line(text, lines="2:") == (1.5, 2, 4)


def test_rows_that_mark_events_are_a_doubt():
    text = "-3 1\n" + rows(1.5, 2, np.arange(100) / 64) + "-1 25\n"
    with pytest.warns(UserWarning, match="x runs steadily.*--exclude x=-3:-3,x=-1:-1"):
        line(text)
    assert line(text, exclude="x=-3:-3,x=-1:-1") == (1.5, 2, 100)
    sweep = np.logspace(0, 5, 60)
    assert not blocks(rows(1.5, 2, [*sweep, *sweep, 1]))[0]["doubts"]


HEADINGS = {
    "a list": "Gas1: argon\nSig1\tz\nSig2\tt (s)\nSig3\tv (V)\nStart\n",
    "a list with colons": "Field1 : z\nField2 : t (s)\nField3 : v (V)\n// Data\n",
    "a list that explains": "# name 0 = z: a\n# name 1 = t: Time [s]\n# name 2 = v: Sign, 2 [V]\n",
    "a tag": "~A z t[s] v[V]\n",
    "a stack": "z\tt\tv\nmm/h\ts\tV\nAvg\tAvg\tAvg\n",
}


@pytest.mark.parametrize("kind", HEADINGS)
def test_names_that_are_not_just_above_the_rows(kind):
    text = HEADINGS[kind] + rows(1.5, 2, form="9\t{x}\t{y}")
    columns = blocks(text)[0]["columns"]
    assert [(c["name"], c["unit"]) for c in columns[1:]] == [("t", "s"), ("v", "V")]
    assert line(text, "v = a + b*t") == (1.5, 2, 4)


def test_names_in_two_tiers():
    text = "Blank,,Dye,\nWave,Abs,Wave,Abs\n" + rows(1.5, 2, form="{k},9,{x},{y}")
    assert line(text, "Dye_Abs = a + b*Dye_Wave") == (1.5, 2, 4)


@pytest.mark.parametrize("header", ["~A t v", '"  t (s)   v"', "Field1 : t\nField2 : v"])
def test_x_and_y_still_go_by_position_under_unusual_names(header):
    form = CSV if '"' in header else "{x} {y}"
    assert line(f"{header}\n{rows(1.5, 2, form=form)}") == (1.5, 2, 4)


def test_labels_are_kept_through_a_long_file():
    text = "id,x,y\n" + rows(1.5, 2, LONG, '"s, {k}",{x},{y}')
    with pytest.raises(merlin.MerlinError, match='only text like "s, 0"'):
        line(text, "y = a + b*id")
    assert line(text) == (1.5, 2, len(LONG))


def test_gaps_and_faults_are_told_apart_in_a_long_file():
    cells = {5: "", 700: "NA", 1500: "1_0"}
    text = "x,y\n" + "".join(f"{x},{cells.get(x, 1.5 + 2 * x)}\n" for x in LONG)
    with pytest.warns(UserWarning, match='line 1501: y is "1_0"'):
        assert line(text) == (1.5, 2, len(LONG) - 3)


def test_a_very_wide_file_is_read():
    names, values = (",".join(f"{prefix}{k}" for k in range(5000)) for prefix in ("n", ""))
    assert len(blocks(f"{names}\n{values}\n{values}\n")[0]["columns"]) == 5000


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, (names, slope) in sheets.items():
        sheet = book.create_sheet(title)
        for row in [names, *((x, 1.5 + slope * x) for x in np.arange(4.0))]:
            sheet.append(row)
    return book


def test_the_formula_chooses_the_sheet(folder):
    workbook(one=(("t", "v"), 7), two=(("x", "y"), 2), three=(("t", "v"), 7)).save("book.xlsx")
    assert line("book.xlsx") == (1.5, 2, 4)
    assert line("book.xlsx", "v = a + b*t", block="all") == (1.5, 7, 8)
    assert line("book.xlsx", "v = a + b*t", block="three") == (1.5, 7, 4)


def test_stray_cells_and_a_chart_sheet_do_no_harm(folder):
    book = workbook(data=(("x", "y"), 2))
    book["data"]["ZZ900000"] = "a slip"
    book.create_sheet("notes")["A1"] = "see below"
    book["notes"]["XFD1048576"] = 1
    chart = openpyxl.chart.LineChart()
    chart.add_data(openpyxl.chart.Reference(book["data"], 2, 1, 2, 5))
    book.create_chartsheet("chart", 0).add_chart(chart)
    book.save("book.xlsx")
    assert line("book.xlsx") == (1.5, 2, 4)


def test_rows_keep_their_numbers_in_a_sheet(folder):
    book = workbook(data=(("x", "y"), 2))
    book["data"].move_range("A1:B5", rows=700_000, cols=2)
    book.save("book.xlsx")
    assert merlin.fit("y = a + b*x", "book.xlsx").data[0]["used"] == "700002-700005"
    assert line("book.xlsx", "c4 = a + b*c3", lines="700003:") == (1.5, 2, 3)


def test_rows_below_a_remark_that_looks_like_a_header_are_not_lost_in_silence():
    text = f"x y\n{rows(1, 2)}lamp changed\n{rows(3, 2)}"
    with pytest.warns(UserWarning, match=r"more rows of the same shape.*lines 7-10"):
        assert line(text) == (1, 2, 4)
    assert line(text, block=1) == (1, 2, 4)
    assert line(text, block="all", columns=["x", "y"]) == (2, 2, 8)


@pytest.mark.parametrize("failed", ["ERROR ERROR", "OVER UNDER"])
def test_a_row_of_failed_readings_does_not_end_a_table(failed):
    below = rows(1, 2, (1, 2, 3, 4.5) if failed == "ERROR ERROR" else (5, 6, 7, 8))
    with pytest.warns(UserWarning, match=f'line 6: x is "{failed.split()[0]}"'):
        assert line(f"x y\n{rows(1, 2)}{failed}\n{below}") == (1, 2, 8)


def test_a_hidden_sheet_is_read_only_by_name(folder):
    book = workbook(old=(("x", "y"), 7), new=(("x", "y"), 2))
    book["old"].sheet_state, book.active = "hidden", 1
    book.save("book.xlsx")
    assert line("book.xlsx") == (1.5, 2, 4)
    assert line("book.xlsx", sheet="old") == (1.5, 7, 4)


def test_tables_that_are_mostly_text_are_found():
    colours = "n\tcolour\n" + rows(0, 0, form='{k}\t"RGB({k},40,60)"')
    wordy = "id\tkind\tdye\tx\tnote\ty\n" + rows(1.5, 2, form="A{k}\tS\tG\t{x}\tok\t{y}")
    text = colours + "[Curves]\nu\tv\n" + rows(0, 7, range(9), "{x}\t{y}") + "[End]\n" + wordy
    assert [(b["rows"], len(b["columns"])) for b in blocks(text)][-2:] == [(9, 2), (4, 6)]
    assert len(blocks(colours)[0]["columns"]) == 2


def test_a_small_block_that_suits_the_formula_is_not_passed_over_in_silence():
    text = f"Long\nx y\n{rows(1.5, 2, range(400))}\nShort\nx y\n{rows(0, 7)}"
    with pytest.warns(UserWarning, match="Short.*--block"):
        assert line(text) == (1.5, 2, 400)
    assert line(text, block="short") == (0, 7, 4)
