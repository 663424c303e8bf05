"""The manual's recipe for reading CSV."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

RECIPE = Path(__file__).parents[2] / "docs" / "recipes" / "read_csv.py"
HEADER = "time,north\n"
ROWS = "2020-01-02 00:00:00,1.5\n2020-01-02 00:00:01,\n2020-01-13 00:00:03,2250.25\n"
TABLE = HEADER + ROWS
EUROPEAN = TABLE.replace(",", ";").replace(".", ",")
SLASHED = TABLE.replace("2020-01-02", "02/01/2020")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return runpy.run_path(RECIPE)["read_csv"](path, **options)

    return read


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("content", "options"),
    [
        (TABLE, {}),
        ("\ufeff" + TABLE.replace("\n", "\r\n"), {}),
        (TABLE.encode("utf-16"), {}),
        (TABLE.encode("utf-16-be"), {}),
        (TABLE.replace(",", "\t"), {}),
        (TABLE.replace("\n", ",\n") + ",,\n", {}),
        (HEADER + ROWS.replace("\n", ",\n"), {}),
        ("Field over time, in nT\n\n" + TABLE, {}),
        ("sep=;\n" + TABLE.replace(",", ";"), {}),
        (HEADER + "UTC,1/s\n" + ROWS, {}),
        (TABLE.replace("01,\n", "01,\n" + HEADER), {}),
        (EUROPEAN, {}),
        (EUROPEAN, {"decimal": ","}),
        (EUROPEAN.replace("2250", "2.250"), {}),
        (TABLE.replace("2250.25", '"2,250.25"'), {}),
        (TABLE.replace("01,\n", "01,bad\n"), {"na_values": ["bad"]}),
        (SLASHED.replace("2020-01-13", "13/01/2020"), {}),
        (TABLE.replace("2020-01-02", "1/2/2020").replace("2020-01-13", "1/13/2020"), {}),
        (TABLE.replace("2020-01-", "20 01 "), {"time_format": "%y %m %d %H:%M:%S"}),
    ],
)
def test_what_is_unambiguous_is_read(read, content, options):
    X = read(content, **options)
    assert_array_equal(X[["north"]], [[1.5], [np.nan], [2250.25]])
    assert X.shape == (3, 1)
    assert X.index[0] == pd.Timestamp("2020-01-02 00:00:00Z")
    assert X.index[-1] == pd.Timestamp("2020-01-13 00:00:03Z")


def test_a_legacy_code_page_is_read_with_a_warning(read):
    with pytest.warns(UserWarning, match="set encoding"):
        X = read(TABLE.replace("north", "°C").encode("cp1252"))
    assert X["°C"].iloc[0] == 1.5


def test_text_columns_stay_text(read):
    X = read("time;site;north\n2020-01-01;A;1,5\n2020-01-02;B;2\n")
    assert X.to_dict("list") == {"site": ["A", "B"], "north": [1.5, 2]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (SLASHED.replace("2020-01-13", "03/01/2020"), "Line 2.*02/01/2020.*day first.*time_format"),
        ("time;north\n2020-01-01;1,234\n", "Line 2, column 'north': '1,234' is ambiguous"),
        ("Title\n" + TABLE.replace("01,\n", "01,#DIV/0!\n"), "Line 4.*#DIV/0!.*na_values"),
        (TABLE + "Total,2251.75\n", "Line 5.*'Total' is no time"),
        (HEADER + "soon,7\n" + ROWS, "Line 2.*'soon' is no time"),
        (TABLE.replace("time", "date"), "No line names a column 'time'"),
        (TABLE.replace("2250.25", "2250,25"), "Expected 2 fields in line 4"),
        (TABLE.replace("1.5", "1,5"), "Line 2 has more fields"),
    ],
)
def test_the_rest_is_refused_with_its_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)
