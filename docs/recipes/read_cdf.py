from pathlib import Path

import cdflib
import pandas as pd


def read_cdf(path: str | Path, variable: str) -> pd.DataFrame:
    file = cdflib.CDF(path)
    attributes = file.varattsget(variable)
    times = cdflib.cdfepoch.to_datetime(file.varget(attributes["DEPEND_0"]))
    table = pd.DataFrame(file.varget(variable).reshape(len(times), -1), pd.DatetimeIndex(times))
    return table.mask(table == attributes["FILLVAL"]).add_prefix(f"{variable}_")
