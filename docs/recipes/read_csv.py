from pathlib import Path

import pandas as pd


def read_csv(path: str | Path, time_format: str = "ISO8601", **options: str) -> pd.DataFrame:
    """Read a table whose first column is the time. Pass decimal="," or encoding=... if needed."""
    table = pd.read_csv(path, sep=None, engine="python", skipinitialspace=True, **options)
    table = table.dropna(how="all").rename(columns=str.strip)
    times = table.pop(table.columns[0]).astype(str).str.strip()
    table = table.set_index(pd.to_datetime(times, format=time_format, utc=True))
    return table.loc[:, ~(table.columns.str.startswith("Unnamed") & table.isna().all())]
