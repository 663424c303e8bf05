import gzip
import sys
from itertools import count

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from skssm import ModelMismatchWarning, TrendSmoother
from skssm.io import read_cdf, read_iaga

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*constant or empty")

NAN = np.nan
CDF_TYPES = {"i1": 1, "f4": 21, "f8": 22, "epoch": 31, "tt2000": 33}
START = pd.Timestamp("2020-01-01", tz="UTC")
TT2000_START = 631_108_869_184_000_000
EPOCH_START = 63_745_056_000_000.0


@pytest.fixture
def write(tmp_path):
    """Return a function that writes `flux`, its times and further variables to a new CDF file."""
    cdfwrite, numbers = pytest.importorskip("cdflib.cdfwrite"), count()

    def write(values, kind="f4", others=None, **attributes):
        times = TT2000_START + 2 * 10**9 * np.arange(len(values))
        variables = {
            "Epoch": ("tt2000", times, None),
            "flux": (kind, np.array(values, kind), attributes),
        } | (others or {})
        path = tmp_path / f"{next(numbers)}.cdf"
        file = cdfwrite.CDF(path, cdf_spec={"Majority": "row_major"})
        for name, (kind, data, attributes) in variables.items():
            shape = {"Num_Elements": 1, "Rec_Vary": True, "Dim_Sizes": list(np.shape(data)[1:])}
            spec = {"Variable": name, "Data_Type": CDF_TYPES[kind], **shape}
            file.write_var(spec, attributes, data)
        file.close()
        return path

    return write


def real4(value):
    return [value, "CDF_REAL4"]


def real8(value):
    return [value, "CDF_REAL8"]


def test_a_cdf_variable_is_ready_for_an_estimator(write):
    values = np.arange(20.0).reshape(10, 2)
    values[3, 1] = -1e31
    X = read_cdf(write(values, DEPEND_0="Epoch", FILLVAL=real4(-1e31), UNITS="nT"), "flux")
    assert_array_equal(X, np.where(values < 0, NAN, values))
    assert (list(X), X.index[0], X.attrs) == (["flux_0", "flux_1"], START, {"units": "nT"})
    assert TrendSmoother(smoothness=1).fit(X).sampling_rate_ == 0.5


@pytest.mark.parametrize("shape", [(1,), (1, 3), (4, 1), (1, 2, 3), (3, 2, 3)])
def test_each_element_is_a_column(write, shape):
    values = np.arange(np.prod(shape)).reshape(shape)
    X = read_cdf(write(values), "flux")
    assert_array_equal(X, values.reshape(len(values), -1))
    assert X.columns[-1] == {1: "flux", 3: "flux_2", 6: "flux_1_2"}[values[0].size]


@pytest.mark.parametrize(
    ("kind", "mark", "attributes"),
    [
        ("f4", -1e31, {}),
        ("f8", -1e31, {"FILLVAL": real8(-1e-31)}),
        ("f4", -999.9, {"FILLVAL": real8(-999.9)}),
        ("f8", -999.9, {"FILLVAL": real4(-999.9)}),
        ("f8", np.float32(-999.9), {"FILLVAL": real8(np.float32(-999.9))}),
        ("f4", -999.9, {"FILLVAL": "-999.9"}),
        ("i1", -128, {"FILLVAL": [-128, "CDF_INT1"], "VALIDMIN": real4(0), "VALIDMAX": real4(9)}),
    ],
)
def test_fills_are_gaps_whatever_is_kept(write, kind, mark, attributes):
    path = write([1, mark, 3], kind, **attributes)
    for keep in (False, True):
        X = read_cdf(path, "flux", keep_fill=keep, keep_out_of_range=keep)
        assert_array_equal(X["flux"], [1, NAN, 3])


@pytest.mark.parametrize("limits", [{}, {"VALIDMIN": real4(0), "VALIDMAX": real4(16)}])
def test_a_fill_inside_the_valid_range_warns_and_can_be_kept(write, limits):
    path = write([0, 1, 2], "i1", FILLVAL=[0, "CDF_INT1"], **limits)
    with pytest.warns(UserWarning, match="1 of its 3 values.*keep_fill=True"):
        assert_array_equal(read_cdf(path, "flux")["flux"], [NAN, 1, 2])
    assert_array_equal(read_cdf(path, "flux", keep_fill=True)["flux"], [0, 1, 2])


def test_the_valid_range_holds_for_each_element_and_includes_its_ends(write):
    values = np.float32([[0.1, 5], [5, 11], [-1, 0]])
    path = write(values, VALIDMIN=real8(0), VALIDMAX=real8([0.1, 10]))
    with pytest.warns(UserWarning, match="3 of the 6 values.*keep_out_of_range=True"):
        assert_array_equal(read_cdf(path, "flux"), np.float32([[0.1, 5], [NAN, NAN], [NAN, 0]]))
    assert_array_equal(read_cdf(path, "flux", keep_out_of_range=True), values)


def test_the_time_variable_is_never_guessed(write):
    others = {"later": ("epoch", EPOCH_START + 1000 * np.arange(1.0, 4), None)}
    path, later = write([1, 2, 3], others=others), START + pd.Timedelta("1s")
    with pytest.raises(ValueError, match=r"2 of the file's time variables.*as time"):
        read_cdf(path, "flux")
    assert read_cdf(path, "flux", time="later").index[0] == later
    assert read_cdf(write([1, 2, 3], others=others, DEPEND_0="later"), "flux").index[0] == later
    assert read_cdf(write([1, 2], others=others), "flux").index[0] == START
    with pytest.raises(ValueError, match=r"has 2 records.*'later' has 3"):
        read_cdf(write([1, 2], others=others, DEPEND_0="later"), "flux")


def test_unix_seconds_stand_in_for_an_empty_epoch(write):
    unix = START.timestamp() + np.array([0.1, 0.2])
    others = {"Epoch": ("epoch", None, None), "unix": ("f8", unix, None)}
    X = read_cdf(write([1, 2], others=others, DEPEND_0="Epoch", DEPEND_TIME="unix"), "flux")
    assert list(X.index - START) == [pd.Timedelta("100ms"), pd.Timedelta("200ms")]


@pytest.mark.parametrize(
    ("kind", "times"),
    [
        ("tt2000", [TT2000_START, -(2**63), 1 - 2**63]),
        ("epoch", [EPOCH_START, -1e31, 0.0]),
    ],
)
def test_records_without_a_time_are_left_out(write, kind, times):
    with pytest.warns(UserWarning, match="2 record.*no time"):
        X = read_cdf(write([1, 2, 3], others={"Epoch": (kind, np.array(times), None)}), "flux")
    assert X["flux"].to_dict() == {START: 1}


def test_a_leap_second_is_one_more_step(write):
    times = 536_500_869_184_000_000 + 10**9 * np.arange(-5, 5)  # around the end of 2016
    X = read_cdf(write(np.arange(10), others={"Epoch": ("tt2000", times, None)}), "flux")
    assert X.index[-1] - X.index[0] == pd.Timedelta("8s")
    assert TrendSmoother(2, smoothness=1e6).fit_transform(X) == pytest.approx(X.to_numpy())


def test_unreadable_variables_are_named(write, monkeypatch):
    path = write([1, 2], others={"blank": ("f4", None, None)})
    for name, message in [("B", "no variable 'B'.*flux"), ("Epoch", "TT2000"), ("blank", "no rec")]:
        with pytest.raises(ValueError, match=message):
            read_cdf(path, name)
    monkeypatch.setitem(sys.modules, "cdflib", None)
    with pytest.raises(ImportError, match=r"pip install cdflib.*\[cdf\]"):
        read_cdf(path, "flux")


def test_mission_files(shared):
    pytest.importorskip("cdflib")
    de2, elfin, wind = sorted((shared / "data" / "cdf").glob("*.cdf"))
    drift = read_cdf(de2, "y")["y"]
    assert (drift.isna().sum(), drift.min()) == (2, pytest.approx(-381.61))
    flux = read_cdf(wind, "FLUX")
    assert (flux.shape, flux.index[0]) == ((412, 15), pd.Timestamp("1999-03-29 00:03:07.128Z"))
    with pytest.warns(UserWarning, match="keep_fill"):
        read_cdf(elfin, "ela_pef_sectnum")
    assert set(read_cdf(elfin, "ela_pef_sectnum", keep_fill=True).iloc[:, 0]) == set(range(16))


IAGA = """\
 Format                 IAGA-2002                                    |
 Station Name           Tromsø                                       |
 # DATE and TIME are in UTC                                          |
DATE       TIME         DOY     TROX      TROY      TROZ      TROF   |
2001-12-31 23:58:00.000 365     10800.11   -100.25  52000.00  88888.00
2001-12-31 23:59:00.000 365     99999.00   -100.50  52000.50  88888.00
2001-12-31 24:00:00.000 365     10800.33   -100.75  99999.99  53000.25
"""
IAGA_LINES = IAGA.splitlines(keepends=True)


def read_content(folder, content):
    path = folder / "tro.min"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_iaga(path)


@pytest.mark.parametrize(
    "content",
    [
        IAGA,
        IAGA.rstrip(),
        IAGA.replace("\n", "\r\n").encode("latin-1"),
        IAGA.encode("utf-16"),
        gzip.compress(IAGA.encode(), mtime=0),
        "".join(IAGA_LINES[:5] + IAGA_LINES[:4] + IAGA_LINES[5:]),
    ],
    ids=["plain", "unterminated", "windows", "utf-16", "gzip", "joined"],
)
def test_iaga(tmp_path, content):
    X = read_content(tmp_path, content)
    assert list(X) == ["TROX", "TROY", "TROZ", "TROF"]
    assert list(X.index) == list(pd.date_range("2001-12-31 23:58Z", periods=3, freq="min"))
    assert_array_equal(X[["TROX", "TROZ"]].T, [[10800.11, NAN, 10800.33], [52000, 52000.5, NAN]])
    assert_array_equal(X["TROF"], [NAN, NAN, 53000.25])
    assert X.attrs == {"Format": "IAGA-2002", "Station Name": "Tromsø"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,x\n", "no line that starts with DATE"),
        ("".join(IAGA_LINES[:4]), "no data records"),
        (IAGA[:-5], "stops within the last number of line 7"),
        (IAGA[:-12], "Line 7 .* has 6 fields"),
        (IAGA.replace("-100.50", "-100,50"), "Line 6 .* must hold numbers"),
        (IAGA.replace("24:00", "24:01"), "Line 7 .* must hold a time"),
        (IAGA + IAGA.replace("TROX", "TROH"), "Line 11 .* changes the elements"),
    ],
)
def test_damaged_iaga_files_are_refused(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read_content(tmp_path, content)


@pytest.mark.parametrize("name", ["wic20180829_0150_99999", "wic20230712_0000_88888"])
def test_observatory_files(shared, name):
    X = read_iaga(shared / "data" / "iaga" / f"{name}.sec")
    assert list(X.columns) == ["WICE", "WICH", "WICZ", "WICF"]
    assert X.isna().any(axis=None)
    with pytest.warns(ModelMismatchWarning):  # real fields have jumps
        fitted = TrendSmoother().fit(X)
    assert fitted.sampling_rate_ == 1
    assert np.abs(fitted.transform(X)[:, 1] - X["WICH"].median()).max() < 5
    with pytest.warns(ModelMismatchWarning), pytest.warns(UserWarning, match="fill value"):
        TrendSmoother().fit(X.fillna(float(name[-5:])))
