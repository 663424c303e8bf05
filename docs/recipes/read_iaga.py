from pathlib import Path

import pandas as pd


def read_iaga(path: str | Path) -> pd.DataFrame:
    lines = Path(path).read_text(encoding="latin-1").splitlines()
    header = next(i for i, line in enumerate(lines) if line.startswith("DATE"))
    names = lines[header].rstrip("| ").split()
    table = pd.read_csv(path, sep=r"\s+", skiprows=header + 1, names=names, encoding="latin-1")
    table.index = pd.to_datetime(table.pop("DATE") + " " + table.pop("TIME"), utc=True)
    table = table.drop(columns="DOY")
    return table.mask(table >= 88888)  # 99999 is a gap, 88888 an element not recorded
