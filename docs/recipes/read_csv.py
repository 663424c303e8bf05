import codecs
import contextlib
import csv
import io
import math
import re
import warnings
from functools import partial
from pathlib import Path

import pandas as pd

DATES = ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y"]
CLOCKS = ["", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f"]


def read_csv(
    path: str | Path,
    time: str = "time",
    time_format: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    **options: object,
) -> pd.DataFrame:
    lines = re.split(r"\r\n?|\n", decode(Path(path).read_bytes(), encoding))
    start, sep = find_header(lines, time)
    if len(sep) == 1:  # pandas would cut a first row that is too long, and refuse any other
        header, first = [*csv.reader(lines[start : start + 2], delimiter=sep), []][:2]
        if "".join(first[len(header) :]).strip():
            raise ValueError(f"Line {start + 2} has more fields than the header: {first}.")
    options = {"sep": sep, "skiprows": start, "skipinitialspace": True} | options
    text = io.StringIO("\n".join(lines))
    cells = pd.read_csv(text, dtype=str, skip_blank_lines=False, index_col=False, **options)
    cells.index += start + 2  # line numbers, for the messages
    cells = cells.apply(lambda column: column.str.strip()).rename(columns=str.strip)
    cells = cells.mask(cells == "").dropna(how="all")
    cells = cells.loc[:, ~(cells.columns.str.startswith("Unnamed") & cells.isna().all())]
    cells = cells[(cells != cells.columns).any(axis=1)]  # the header again, in joined files

    stamps = cells.pop(next(name for name in cells if name.lower() == time.lower())).fillna("")
    first = [*stamps[:1], *cells[:1].fillna("").to_numpy().ravel()]
    if not any(re.match(r"[-+.,]?\d(?!/[a-z])", cell) for cell in first):  # units, such as 1/s
        cells, stamps = cells[1:], stamps[1:]
    return to_numbers(cells, decimal, thousands).set_index(to_times(stamps, time_format))


def decode(raw: bytes, encoding: str | None) -> str:
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    if b"\0" in raw[:2]:  # UTF-16 without its mark
        return raw.decode(encoding or ("utf-16-le" if raw[0] else "utf-16-be"))
    try:
        return raw.decode(encoding or "utf-8").replace("\ufeff", "").rstrip("\x1a")
    except UnicodeDecodeError:
        if encoding:
            raise
    # Numbers and times are the same in every legacy code page. Only names may differ.
    warnings.warn("The file is not UTF-8. If its names look wrong, set encoding.", stacklevel=3)
    return raw.decode("cp1252", errors="replace")


def find_header(lines: list[str], time: str) -> tuple[int, str]:
    """Return the first line that has `time` among its fields, and its separator."""
    for number, line in enumerate(lines):
        for sep in ",;\t| " if time.lower() in line.lower() else "":
            fields = next(csv.reader([line.strip()], delimiter=sep, skipinitialspace=True))
            names = [field.strip().lower() for field in fields]
            below = "".join(lines[number + 1 : number + 2])
            is_aligned = sep != " " or len(below.split()) == len(names)  # unlike a title's words
            if time.lower() in names and len(names) > 1 and is_aligned:
                return number, r"\s+" if sep == " " else sep
    raise ValueError(f"No line names a column {time!r}; the first is {lines[0]!r}. Set time.")


def to_times(stamps: pd.Series, time_format: str | None) -> pd.DatetimeIndex:
    """Try the usual formats. Only one may fit every row, or else they must agree."""
    formats = [time_format] if time_format else ["ISO8601", *(d + c for d in DATES for c in CLOCKS)]
    parse = partial(pd.to_datetime, utc=True, errors="coerce")
    likely = [f for f in formats if parse(stamps[:1], format=f).notna().all()] or formats[:1]
    best, *others = sorted((parse(stamps, format=f) for f in likely), key=lambda t: -t.count())
    refuse(stamps[best.isna()], "no time in a known format. Set time_format, or remove the line")
    for other in others:
        if other.notna().all():
            refuse(stamps[other != best], "either day first or month first. Set time_format")
    return pd.DatetimeIndex(best)


def to_numbers(cells: pd.DataFrame, decimal: str | None, thousands: str | None) -> pd.DataFrame:
    """Try a decimal point and a decimal comma. Columns without any number stay text."""
    if not decimal and not thousands:
        with contextlib.suppress(ValueError):
            return cells.astype(float)  # the usual case, and the quick one
    marks = [decimal] if decimal else [mark for mark in ".," if mark != thousands]
    tables = [cells.map(partial(to_number, decimal=mark, thousands=thousands)) for mark in marks]
    best, *others = sorted(tables, key=lambda table: -table.count().sum())
    text = [
        name for name in cells if cells[name].count() and all(t[name].isna().all() for t in tables)
    ]
    for name in cells.columns.drop(text):
        column = cells[name].dropna()
        unread = best[name][column.index].isna()
        refuse(column[unread], "no number like the others. Mend it, or set na_values or decimal")
        if others and others[0].count().sum() == best.count().sum():
            refuse(column[column.str.contains(",")], "ambiguous. Set decimal or thousands")
    return best.astype(float).assign(**{name: cells[name] for name in text})


def to_number(cell: object, decimal: str, thousands: str | None) -> float:
    group = "[" + re.escape(thousands or ".,' \xa0\u202f".replace(decimal, "")) + "]"
    whole = rf"[1-9]\d{{0,2}}({group}\d{{3}})+|\d*"
    text = str(cell).replace("\u2212", "-")
    if not re.fullmatch(rf"[-+]?(?=[{decimal}]?\d)({whole})([{decimal}]\d*)?([eE][-+]?\d+)?", text):
        return math.nan
    return float(re.sub(group, "", text).replace(decimal, "."))


def refuse(cells: pd.Series, cause: str) -> None:
    if len(cells):
        where = f"Line {cells.index[0]}, column {cells.name!r}"
        raise ValueError(f"{where}: {cells.iloc[0]!r} is {cause}.")
