"""The manual's recipes for reading files."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cdflib import cdfepoch, cdfwrite
from numpy.testing import assert_array_equal

from skssm import TrendSmoother

RECIPES = Path(__file__).parents[2] / "docs" / "recipes"
TABLE = "time,north\n2020-01-01 00:00:00,1.5\n2020-01-01 00:00:01,\n2020-01-01 00:00:03,2.25\n"


def recipe(name):
    return runpy.run_path(RECIPES / f"{name}.py")[name]


@pytest.mark.filterwarnings("ignore:.*constant or empty")
@pytest.mark.parametrize("name", ["wic20180829_0150_99999", "wic20230712_0000_88888"])
def test_iaga(shared, name):
    X = recipe("read_iaga")(shared / "data" / "iaga" / f"{name}.sec")
    assert list(X.columns) == ["WICE", "WICH", "WICZ", "WICF"]
    assert X.isna().any(axis=None)
    fitted = TrendSmoother().fit(X)
    assert fitted.sampling_rate_ == 1
    assert np.abs(fitted.transform(X)[:, 1] - X["WICH"].median()).max() < 5
    with pytest.warns(UserWarning, match="fill value"):
        TrendSmoother().fit(X.fillna(float(name[-5:])))


def test_cdf(tmp_path):
    values = np.arange(20, dtype="f4").reshape(10, 2)
    values[3, 1] = -1e31
    times = cdfepoch.compute_tt2000([[2020, 1, 1, 0, 0, 2 * i, 0, 0, 0] for i in range(10)])
    shape = {"Num_Elements": 1, "Rec_Vary": True}
    file = cdfwrite.CDF(tmp_path / "flux.cdf")
    file.write_var({"Variable": "Epoch", "Data_Type": 33, "Dim_Sizes": [], **shape}, None, times)
    file.write_var(
        {"Variable": "flux", "Data_Type": 21, "Dim_Sizes": [2], **shape},
        {"DEPEND_0": "Epoch", "FILLVAL": [-1e31, "CDF_REAL4"]},
        values,
    )
    file.close()
    X = recipe("read_cdf")(tmp_path / "flux.cdf", "flux")
    assert_array_equal(X, np.where(values < 0, np.nan, values))
    assert TrendSmoother().fit(X).sampling_rate_ == 0.5


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (TABLE, {}),
        ("\ufeff" + TABLE.replace("\n", "\r\n"), {}),
        (TABLE.replace(",", "\t"), {}),
        (TABLE.replace("\n", ",\n") + ",,\n", {}),
        (TABLE.replace(",", ";").replace(".", ","), {"decimal": ","}),
    ],
)
def test_csv(tmp_path, text, options):
    (tmp_path / "table.csv").write_bytes(text.encode())
    X = recipe("read_csv")(tmp_path / "table.csv", **options)
    assert_array_equal(X, [[1.5], [np.nan], [2.25]])
    assert X.index[-1] == pd.Timestamp("2020-01-01 00:00:03Z")
