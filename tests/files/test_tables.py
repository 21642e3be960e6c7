"""``read_table``: layouts, numbers, labels, workbooks and arrays."""

import datetime
import gzip
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxcomb.files import read_table

VALUES = [[0.5, 0.125], [0.25, 1.0]]


@pytest.mark.parametrize(
    "text",
    [
        "date,a,b\nx,0.5,0.125\ny,0.25,1",
        "date;a;b\nx;0,5;0,125\ny;0,25;1",
        "date\ta\tb\nx\t50%\t12,5 %\ny\t25%\t100%",
        "date  a     b\nx     0.5   0.125\ny     0.25  1",
        "date\t\ta\tb\nx\t0.5\t0.125\ny\t0.25\t1",
        '"date" , "a","b"\n"x","0,5","0,125"\n"y" ,"0,25","1"',
        "sep=;\ndate;a;b\nx;5E-1;.125\ny;+0.25;1.",
        "Clicks, May 2024\n\n date , a , b \n\nx,0.5,0.125\n,,\n  \ny,0.25,1\n,,",
        "Report,,\n,,\ndate,a,b,\nx,0.5,0.125,\ny,0.25,1,",
        "Seed,3\nDate,2024-01-02\ndate,a,b\nx,0.5,0.125\ny,0.25,1",
        "Details,Values,\ndate,a,b\nx,0.5,0.125\ny,0.25,1",
        "# made today\ndate,a,b\nx,0.5,0.125 # best\n// z,1,1\ny,０．２５,TRUE",
        'id,a,b,Notes,date\n7,0.5,0.125,"two\nlines",x\n9,0.25,1,,y',
        ",,\n,date,a,b\n,x,0.5,0.125\n,y,0.25,1",
        "date,a (%),b [%]\nx,50,12.5\ny,25%,100",
        '"a" "b"\n"x" 0.5 0.125\n"y" 0.25 1',
        "| date | a | b |\n|---|---|---|\n| x | 0.5 | 0.125 |\n| y | 0.25 | 1 |",
    ],
)
def test_one_table_in_many_spellings(save, text):
    table = read_table(save(text))
    assert (table.values.tolist(), table.columns, table.rows) == (VALUES, ("a", "b"), ("x", "y"))
    assert table.values.dtype == np.float64


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0.5\n0.25", [[0.5], [0.25]]),
        ("0,5\n0,25\n1", [[0.5], [0.25], [1]]),
        ("click rate\n50 %\n2,5 %", [[0.5], [0.025]]),
        ("My report\ntheta\n0,5\n0,25", [[0.5], [0.25]]),
        ("0,1\n1,0", [[0, 1], [1, 0]]),
        (",0,1\n,1,0", [[0, 1], [1, 0]]),
        ("0.5\n;;\n0.25", [[0.5], [0.25]]),
        ("0,5 0,125\n0,25 1", VALUES),
        ("Title\n0.5,0.125\n0.25,1", VALUES),
        ("My results, May 2024\n\nname,p" + "\nRoute 66,0" * 3, [[0]] * 3),
        ("Stock 1,0.5\nStock 2,0.25", [[0.5], [0.25]]),
        ("Stock 1\t0.5\nStock 2\t0.25", [[0.5], [0.25]]),
        ("a;1.250\nb;0,5\nc;1 234,5\nd;−2", [[1250], [0.5], [1234.5], [-2]]),
        ("a;1,250\nb;0,5", [[1.25], [0.5]]),
        ('a,"1,250"\nb,0.5\nc,"1,234,567"', [[1250], [0.5], [1234567]]),
        ("a,1.250\nb,980", [[1.25], [980]]),
        ("link,time\na,3\nb,4", [[3], [4]]),
        (
            "N,T,ID,ARM\n0,1,1,0.5\n1,0,1,0.2\n0,0,0,1",
            [[0, 1, 1, 0.5], [1, 0, 1, 0.2], [0, 0, 0, 1]],
        ),
        ("Y,Z,[,\\,],^\n1,2,3,4,5,6", [[1, 2, 3, 4, 5, 6]]),
    ],
)
def test_numbers(save, text, values):
    assert read_table(save(text)).values.tolist() == values


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("", ("2024-01-02", "2024-01-03")),
        ("when", ("31.01.2024", "01.02.2024")),
        ("Tag", ("31 Jan 2024", "1 Feb 2024")),
        ("DATE", ("45293", "45294")),
        ("timestamp", ("1700000000.5", "1700000001.5")),
        ("year", ("2020", "2021")),
        ("t", ("1", "2")),
        ("#", ("1", "2")),
        ("", ("0", "1")),
        ("item", ("17", "4")),
    ],
)
def test_dates_and_names_are_labels(save, name, labels):
    table = read_table(save(f"{name},a,b\n{labels[0]},0.5,0.125\n{labels[1]},0.25,1\n"))
    assert (table.values.tolist(), table.rows) == (VALUES, labels)


@pytest.mark.parametrize(
    ("text", "message", "values"),
    [
        ("20240102,3,4\n20240103,5,6", "column 1 looks like dates", [[3, 4], [5, 6]]),
        ("5,2\n3,4", "line 1: '5,2' may be one number or two", [[5, 2], [3, 4]]),
        ("1,0.5\n2,0.25", "column 1 looks like dates or a count", [[0.5], [0.25]]),
        ("0,1,2\n0,1,1\n1,0,0", "line 1: .* read as a header", [[0, 1, 1], [1, 0, 0]]),
        ("0,1\n0.5,0.25", "line 1: .* read as data", [[0, 1], [0.5, 0.25]]),
        ("a,0.5\nb,0.25\nTotal,0.75", "line 3: the row 'Total' sums up", [[0.5], [0.25]]),
        ("a,0.5\nb,0.25\nTotal,0.1", "line 3: .* was kept", [[0.5], [0.25], [0.1]]),
        ("name,p,colour\na,0.5,red", r"column 3 \('colour'\) holds text", [[0.5]]),
        ("Experiment 3\nitem theta\na 0.5", "line 1: .* read as a title", [[0.5]]),
        ("Click rates in May\np\n0.5", "line 2: 'p' was read as the header", [[0.5]]),
    ],
)
def test_a_likely_reading_is_announced(save, text, message, values):
    with pytest.warns(UserWarning, match=message):
        assert read_table(save(text)).values.tolist() == values


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n0.5,0.1\n\n0.2,NaN", r"line 4, column 2 \('b'\): the value is missing \('NaN'\)"),
        ("a,b\n0.5,\n0.2,0.1", r"line 2, column 2 \('b'\): the value is missing"),
        ("a,b\n0.5,\n0.2,", r"line 2, column 2 \('b'\): the value is missing"),
        ("#N/A\n0.5", "line 1, column 1: the value is missing"),
        ('p\n0.5\n""\n0.25', "line 3, column 1 .* missing"),
        ("x,n/a\ny,0.5", "line 1, column 2: the value is missing"),
        ("x,\ny,0.5", "line 1, column 2: the value is missing"),
        ("item,theta\nx,high\ny,0.5", "line 2, column 2 .*'high' is not a finite number"),
        ("theta\nhigh\n0.5", "line 2: 'high' holds no number"),
        ("0.5x\n0.25", "line 1, column 1: '0.5x' is not"),
        ("2024-01-02,high\n2024-01-03,0.5", "line 1, column 2: 'high' is not"),
        ("a,b\n$1.20,0.5\n$1.30,0.2", "line 2, column 1 .*'\\$1.20' is not"),
        ("a,b\n0.5,x\n0.3,y\n0.2,0.1", "line 2, column 2 .*'x' is not"),
        ("0.5\ninf", "line 2, column 1: 'inf' is not a finite number"),
        ("0.5\n1e999", "line 2, column 1: '1e999' is too large"),
        ("0.5\n1_0", "line 2, column 1: '1_0' is not"),
        ("item,theta\nx,0,5\ny,0,25", "line 2: there are too many values"),
        ("a b c\n1 2 3\n4 5", "line 3: a value is missing"),
        ("3\n1 2 3\n4 5 6\n7 8 9", "line 1: a value is missing"),
        ('x,0.5,"open\ny,0.25,z', "line 1: a quotation mark is unmatched"),
        ("a,b", "no column holds numbers"),
        ("item,theta", "no rows of numbers"),
    ],
)
def test_a_bad_cell_is_named(save, text, message):
    with pytest.raises(ValueError, match=f"data.txt.*{message}"):
        read_table(save(text))


@pytest.mark.parametrize(
    ("text", "options", "values"),
    [
        ("a;1.250\nb;980", {"decimal": ","}, [[1250], [980]]),
        ("a;1.250\nb;980", {"decimal": "."}, [[1.25], [980]]),
        ('a,"1,250"\nb,980', {"decimal": ","}, [[1.25], [980]]),
        ("a;1,250\nb;0.5\nc;0,5", {"decimal": "."}, [[1250], [0.5], [0.5]]),
        ("3\n2,5", {"decimal": ","}, [[3], [2.5]]),
        ("cost\n1,5\n2,5", {"decimal": ","}, [[1.5], [2.5]]),
        ("cost\n7,5\n2,5", {"decimal": "."}, [[7, 5], [2, 5]]),
        ("a,b,3\n0.1,0.2,0.3", {"header": True}, [[0.1, 0.2, 0.3]]),
        ("x,y\na,b\n0.1,0.2", {"header": 2}, [[0.1, 0.2]]),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(save, text, options, values):
    with pytest.raises(ValueError, match=rf"line \d.*{next(iter(options))}="):
        read_table(save(text))
    assert read_table(save(text), **options).values.tolist() == values


def test_the_decimal_mark_may_show_only_at_the_end(save):
    table = read_table(save("a;1.250\n" * 300 + "b;0,5\n"))
    assert table.values[[0, -1], 0].tolist() == [1250, 0.5]


def test_choosing_columns(save):
    path = save("Name:Theta:Pulls:Gap\nx:0.5:10:n/a\ny:0.25:20:0.1\n")
    for column in ("theta", " THETA", 1, -3, ["Theta"]):
        table = read_table(path, column=column, separator=":")
        assert (table.values.tolist(), table.rows) == ([[0.5], [0.25]], ("x", "y"))
    assert read_table(path, column=[2, 1], separator=":").values.tolist() == [[10, 0.5], [20, 0.25]]
    assert read_table(path, column=1, labels="pulls", separator=":").rows == ("10", "20")
    for column, message in [("mean", "no columns are called 'mean'.*'Theta'"), (4, "no column 4")]:
        with pytest.raises(ValueError, match=message):
            read_table(path, column=column, separator=":")


def test_options_switch_detection_off(save):
    path = save("0,1,2\n5,1,0\n")
    assert read_table(path, header=False, labels=False).values.tolist() == [[0, 1, 2], [5, 1, 0]]


@pytest.mark.parametrize(
    "options",
    [{"decimal": ";"}, {"separator": "ab"}, {"header": "yes"}, {"header": 9}, {"column": []}],
)
def test_bad_options_are_refused(save, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        read_table(save("a,b\n0.5,0.25\n"), **options)


@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "csv.zip", "xlsx"])
@pytest.mark.parametrize("index", [None, pd.date_range("2024-01-30", periods=5)])
def test_what_pandas_writes(tmp_path, suffix, index):
    frame = pd.DataFrame(np.random.default_rng(0).random((5, 3)).round(9), index=index)
    frame.columns = frame.columns if index is None else ["a", "b", "c"]
    path = tmp_path / f"frame.{suffix}"
    frame.to_excel(path) if suffix == "xlsx" else frame.to_csv(path)
    table = read_table(path)
    np.testing.assert_array_equal(table, frame)
    assert table.rows == tuple(frame.index.astype(str))
    assert table.columns == tuple(frame.columns.astype(str))


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    return book


def saved(book):
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def test_a_workbook_with_a_title_formats_and_text(save):
    day = datetime.datetime(2024, 1, 2)
    rows = [["Clicks"], [], [None, "date", "a (%)", "b"], [None, day, 0.5, "0,125"]]
    book = workbook(About=[["made by hand"]], Data=[*rows, [], [None, "y", 25, 1.125]])
    book["Data"]["C4"].number_format = "0%"
    table = read_table(save(gzip.compress(saved(book))))
    assert table.values.tolist() == [[0.5, 0.125], [0.25, 1.125]]
    assert table.rows == ("2024-01-02", "y")
    assert table.where(1, 1).endswith("data.txt, sheet 'Data', line 6, column 4 ('b')")


def test_a_workbook_with_two_tables_needs_a_sheet(save):
    path = save(saved(workbook(May=[[0.5]], June=[[0.25]])))
    assert read_table(path, sheet="june").values.tolist() == [[0.25]]
    for sheet in (None, "July"):
        with pytest.raises(ValueError, match=r"Give sheet= one of .*'May', 'June'"):
            read_table(path, sheet=sheet)


@pytest.mark.parametrize(
    ("cell", "message"),
    [("=1/4", "formula in cell A2 has no stored value"), ("#DIV/0!", "line 2"), ("1,250", "1250")],
)
def test_bad_cells_of_a_workbook(save, cell, message):
    with pytest.raises(ValueError, match=message):
        read_table(save(saved(workbook(Data=[[0.5], [cell], [0.25]]))))


def npy(array, write=np.save):
    stream = io.BytesIO()
    write(stream, array)
    return stream.getvalue()


@pytest.mark.parametrize("write", [np.save, np.savez_compressed])
@pytest.mark.parametrize("dtype", [bool, ">i2", "f4"])
def test_arrays(save, dtype, write):
    array = np.asfortranarray([[0, 1, 1], [0, 0, 1]], dtype)
    assert read_table(save(npy(array, write))).values.tolist() == [[0, 1, 1], [0, 0, 1]]
    assert read_table(save(npy(array, write)), column=1).values.tolist() == [[1], [0]]
    assert read_table(save(npy(array[0], write))).values.tolist() == [[0], [1], [1]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (npy(np.array([{}, 1], object)), "type object"),
        (npy(np.ones(2, complex)), "type complex"),
        (npy(np.ones((2, 2, 2))), r"shape \(2, 2, 2\)"),
        (npy(np.ones((0, 2))), r"shape \(0, 2\)"),
        (npy([[0.5, 0.1], [np.nan, 0.2]]), "row 2, column 1: nan is not finite"),
        (npy(np.ones(9))[:-8], "cannot be read as an npy file"),
    ],
)
def test_bad_arrays(save, content, message):
    with pytest.raises(ValueError, match=message):
        read_table(save(content))
