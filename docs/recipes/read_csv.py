import io
from pathlib import Path

import pandas as pd


def read_csv(
    path: str | Path,
    time: str = "time",
    time_format: str = "ISO8601",
    encoding: str = "utf-8-sig",
    **options: object,
) -> pd.DataFrame:
    raw = Path(path).read_bytes()
    text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else encoding)
    header = next((line for line in text.splitlines() if time.lower() in line.lower()), "")
    options.setdefault("sep", max(",;\t|", key=header.count))
    table = pd.read_csv(io.StringIO(text), skipinitialspace=True, **options)
    table = table.dropna(how="all").rename(columns=lambda name: name.strip())
    matches = [name for name in table if name.lower() == time.lower()]
    if not matches:
        raise ValueError(f"No column {time!r} in {list(table)}. Set time, or skiprows for a title.")
    stamps = table.pop(matches[0]).astype(str).str.strip()
    table.index = pd.to_datetime(stamps, format=time_format, utc=True, errors="coerce")
    if table.index.hasnans:
        bad = stamps[table.index.isna()].iloc[0]
        raise ValueError(f"{bad!r} is no {time_format} time. Set time_format, or skip that row.")
    return table.loc[:, ~(table.columns.str.startswith("Unnamed") & table.isna().all())]
