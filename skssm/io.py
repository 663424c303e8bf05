"""Read mission and observatory files into frames that the estimators take as they are."""

import codecs
import gzip
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ._utils.typing import Floats, Mask
from ._utils.warnings import warn

__all__ = ["read_cdf", "read_iaga"]

_CDF_MARKS = (-1e31, -1e30)  # ISTP's fill for real numbers, and CDF's pad for unwritten records
_CDF_TIME_TYPES = ("CDF_EPOCH", "CDF_EPOCH16", "CDF_TIME_TT2000")
_TT2000_PAD = np.iinfo(np.int64).min + 1  # the fill lies just below it

_IAGA_LEAST_MARK = 88888  # an element that is not recorded; 99999 is a gap
_IAGA_TIME_FIELDS = ["DATE", "TIME", "DOY"]
_IAGA_LABEL_WIDTH = 24  # characters before the value in a header record
_IAGA_CLOCK = r"([01]\d|2[0-3]):[0-5]\d:([0-5]\d|60)(\.\d+)?|24:00:00(\.0+)?"
_GZIP_MARK = b"\x1f\x8b"


def read_cdf(
    path: str | PathLike[str],
    variable: str,
    *,
    time: str | None = None,
    keep_fill: bool = False,
    keep_out_of_range: bool = False,
) -> pd.DataFrame:
    """Read one variable of a CDF file that follows the ISTP guidelines. This needs cdflib.

    A value is missing if it equals FILLVAL or ISTP's -1e31, or lies outside VALIDMIN to VALIDMAX.
    Files get these attributes wrong, so a warning tells when they erase what looks like data.

    Parameters
    ----------
    path : str or path-like
        A local file.
    variable : str
        The name of a numeric variable that varies by record.
    time : str, optional
        The name of its time variable. By default its DEPEND_0, or else the one time variable
        that has as many records.
    keep_fill : bool, default=False
        Whether a FILLVAL inside the valid range is data.
    keep_out_of_range : bool, default=False
        Whether values outside the valid range are data, except for fills.

    Returns
    -------
    pandas.DataFrame
        Floats on an index of UTC times, NaN where missing. The column is `variable`; an array
        has one for each element, `<variable>_0` and so on. `attrs["units"]` holds UNITS.
    """
    file = _open_cdf(path)
    raw = _records(file, variable)
    attributes = _attributes(file, variable)
    if raw.dtype.kind not in "iuf" or _is_time(file, variable):
        kind = file.varinq(variable).Data_Type_Description
        raise ValueError(f"{variable!r} is of type {kind}. Name a variable that holds numbers.")
    times = _cdf_times(file, variable, len(raw), time)
    values = _without_marks(raw, variable, attributes, keep_fill, keep_out_of_range)
    shape = raw.shape[1:] if raw[0].size > 1 else ()
    names = ["_".join([variable, *map(str, element)]) for element in np.ndindex(shape)]
    table = pd.DataFrame(values.reshape(len(raw), -1), times, names)
    if times.hasnans:
        warn(f"{times.isna().sum()} record(s) of {variable!r} have no time, and are left out.")
        table = table[times.notna()]
    table.attrs["units"] = str(attributes.get("UNITS", "")).strip()
    return table


def read_iaga(path: str | PathLike[str]) -> pd.DataFrame:
    """Read a geomagnetic observatory's file in the IAGA-2002 format.

    Parameters
    ----------
    path : str or path-like
        A local file, plain or gzipped. It may be several files of one station, joined.

    Returns
    -------
    pandas.DataFrame
        A column for each element, such as `WICH`, on an index of UTC times. Gaps (99999) and
        elements that are not recorded (88888) are NaN. `attrs` holds the header, as text.
    """
    header, names, rows = _split_iaga(_read_text(path), path)
    fields = pd.DataFrame(list(rows.values()), list(rows), names, dtype=object)
    dates = pd.to_datetime(fields["DATE"], format="%Y-%m-%d", utc=True, errors="coerce")
    is_timed = dates.notna() & fields["TIME"].str.fullmatch(_IAGA_CLOCK)
    table = fields.drop(columns=_IAGA_TIME_FIELDS).apply(pd.to_numeric, errors="coerce")
    for good, wanted in [
        (is_timed, "a time such as 2001-03-13 00:00:00.000"),
        (table.notna().all(axis=1), "numbers with a decimal point, and 99999.00 in gaps"),
    ]:
        if not good.all():
            line = good.idxmin()
            found = " ".join(rows[line])
            raise ValueError(f"Line {line} of {path} must hold {wanted}; it is {found!r}.")
    table = table.astype(float).where(table.abs() < _IAGA_LEAST_MARK)
    # As a duration, 24:00:00 and a leap second are the next day's start.
    table.index = pd.DatetimeIndex(dates + pd.to_timedelta(fields["TIME"]), name="time")
    table.attrs.update(header)
    return table


# CDF


def _open_cdf(path: str | PathLike[str]) -> Any:
    try:
        import cdflib
    except ImportError as error:
        raise ImportError(
            "read_cdf needs cdflib. Install it with `python -m pip install cdflib`, or install "
            "skssm with its [cdf] extra."
        ) from error
    # cdflib would download a string that looks like an address. Latin-1 decodes any attribute.
    return cdflib.CDF(Path(path).expanduser(), string_encoding="latin-1")


def _variables(file: Any) -> list[str]:
    contents = file.cdf_info()
    return [*contents.rVariables, *contents.zVariables]


def _attributes(file: Any, variable: str) -> dict[str, Any]:
    return {name.strip().upper(): value for name, value in file.varattsget(variable).items()}


def _is_time(file: Any, variable: str) -> bool:
    return file.varinq(variable).Data_Type_Description in _CDF_TIME_TYPES


def _count_records(file: Any, variable: str) -> int:
    return int(file.varinq(variable).Last_Rec) + 1


def _records(file: Any, variable: str) -> NDArray[Any]:
    """Return a variable with its records along the first axis."""
    if variable not in (names := _variables(file)):
        raise ValueError(f"The file has no variable {variable!r}. Its variables are {names}.")
    if not file.varinq(variable).Rec_Vary:
        raise ValueError(f"{variable!r} does not vary in time. Read it with cdflib's varget.")
    if not (n_records := _count_records(file, variable)):
        raise ValueError(f"{variable!r} has no records in this file.")
    values = np.atleast_1d(file.varget(variable))
    return values if len(values) == n_records else values[None]  # cdflib may drop an axis of one


def _cdf_times(file: Any, variable: str, n_records: int, time: str | None) -> pd.DatetimeIndex:
    from cdflib import cdfepoch

    time = time or _time_variable(file, variable, n_records)
    raw = _records(file, time).ravel()
    if len(raw) != n_records:
        raise ValueError(
            f"{variable!r} has {n_records} records, and its time variable {time!r} has "
            f"{len(raw)}. Pass the right one as time."
        )
    known = np.isfinite(raw) & ~_equals(raw.real, _number(_attributes(file, time), "FILLVAL"))
    known &= raw > _TT2000_PAD if raw.dtype.kind == "i" else raw.real > 0  # neither fill nor pad
    times = np.full(n_records, np.datetime64("NaT", "ns"))
    if _is_time(file, time):
        times[known] = cdfepoch.to_datetime(raw[known]) if known.any() else []
    elif time == _attributes(file, variable).get("DEPEND_TIME"):
        times[known] = pd.to_datetime(raw[known], unit="s").round("us")  # float64 holds no more
    else:
        raise ValueError(f"{time!r} is none of {_CDF_TIME_TYPES}. Pass one that is as time.")
    return pd.DatetimeIndex(times, tz="UTC", name="time")


def _time_variable(file: Any, variable: str, n_records: int) -> str:
    names, attributes = _variables(file), _attributes(file, variable)
    # THEMIS leaves DEPEND_0 without records, and keeps Unix seconds in DEPEND_TIME.
    for key in ("DEPEND_0", "DEPEND_TIME"):
        name = str(attributes.get(key, "")).strip()
        if name in names and _count_records(file, name):
            return name
    timed = [name for name in names if _is_time(file, name)]
    matching = [name for name in timed if _count_records(file, name) == n_records]
    if len(matching) != 1:
        raise ValueError(
            f"{variable!r} has no usable DEPEND_0, and {len(matching)} of the file's time "
            f"variables, {timed}, have its {n_records} records. Pass the right one as time."
        )
    return matching[0]


def _without_marks(
    raw: NDArray[Any],
    variable: str,
    attributes: dict[str, Any],
    keep_fill: bool,
    keep_out_of_range: bool,
) -> Floats:
    """Return the values as floats, NaN where they are missing, and warn if those look like data."""
    fill, lowest, highest = (
        _number(attributes, name, raw.shape[1:]) for name in ("FILLVAL", "VALIDMIN", "VALIDMAX")
    )
    marked = ~np.isfinite(raw)
    for mark in _CDF_MARKS:
        marked |= _equals(raw, np.float32(mark))
    outside = np.less(*_at_one_precision(raw, lowest))
    outside |= np.greater(*_at_one_precision(raw, highest))
    filled = _equals(raw, fill) & ~marked

    doubtful_fills = filled & ~outside
    if np.isnan(lowest).all() or np.isnan(highest).all():  # then the data show the range
        others = raw[~(marked | filled | outside)]
        doubtful_fills &= (raw >= others.min(initial=0)) & (raw <= others.max(initial=0))
    if doubtful_fills.any() and not keep_fill:
        warn(
            f"The FILLVAL of {variable!r}, {raw[doubtful_fills][0]:g}, lies inside its valid "
            f"range, and makes NaN of {doubtful_fills.sum()} of its {raw.size} values. If they "
            "are data, pass keep_fill=True."
        )
    outside &= ~(marked | filled)
    if outside.any() and not keep_out_of_range:
        warn(
            f"{outside.sum()} of the {raw.size} values of {variable!r}, from "
            f"{raw[outside].min():g} to {raw[outside].max():g}, lie outside VALIDMIN to VALIDMAX "
            f"({lowest} to {highest}) and are NaN. If they are data, pass keep_out_of_range=True."
        )
    missing = (
        marked | (filled & ~(doubtful_fills & keep_fill)) | (outside & (not keep_out_of_range))
    )
    return np.where(missing, np.nan, raw.astype(float))


def _number(attributes: dict[str, Any], name: str, shape: tuple[int, ...] = ()) -> NDArray[Any]:
    """Return an attribute as one number, or one for each element. NaN stands for none."""
    value = np.asarray(attributes.get(name, np.nan))
    if value.dtype.kind not in "iufc":  # some writers store numbers as text
        value = np.asarray(pd.to_numeric(value.ravel(), errors="coerce"), dtype=float)
    value = value.real
    if (value == value.flat[0]).all() or value.size == 1:
        return value.reshape(-1)[0]
    if value.size == np.prod(shape):
        return value.reshape(shape)
    if value.size in shape:  # one for each index of the last axis of that length
        return value.reshape(-1, *[1] * shape[::-1].index(value.size))
    warn(f"{name} has {value.size} values for records of shape {shape}, and is ignored.")
    return np.asarray(np.nan)


def _at_one_precision(values: NDArray[Any], attribute: Any) -> tuple[NDArray[Any], NDArray[Any]]:
    """Round both to REAL4 if one is REAL4 and the other REAL8, as writers mix the two."""
    if {values.dtype.str[1:], attribute.dtype.str[1:]} != {"f4", "f8"}:
        return values, attribute
    with np.errstate(over="ignore"):
        return values.astype(np.float32), attribute.astype(np.float32)


def _equals(values: NDArray[Any], attribute: Any) -> Mask:
    return np.equal(*_at_one_precision(values, attribute))


# IAGA-2002


def _read_text(path: str | PathLike[str]) -> str:
    raw = Path(path).expanduser().read_bytes()
    if raw.startswith(_GZIP_MARK):
        raw = gzip.decompress(raw)
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:  # the format is ASCII, but for names in the header
        return raw.decode("latin-1")


def _split_iaga(
    text: str, path: str | PathLike[str]
) -> tuple[dict[str, str], list[str], dict[int, list[str]]]:
    """Return the header's entries, the column names, and each data record by its line number."""
    header: dict[str, str] = {}
    names: list[str] = []
    rows: dict[int, list[str]] = {}
    lines = text.rstrip("\x1a").splitlines()  # DOS ends a file with that character
    for number, line in enumerate(lines, 1):
        fields = line.replace("|", " ").split()
        if not fields or fields[0].startswith("#"):
            continue
        if [field.upper() for field in fields[:3]] == _IAGA_TIME_FIELDS:
            if names and names[3:] != fields[3:]:
                raise ValueError(
                    f"Line {number} of {path} changes the elements from {names[3:]} to "
                    f"{fields[3:]}. Split the file there."
                )
            names = _IAGA_TIME_FIELDS + fields[3:]
        elif not names or (line.rstrip().endswith("|") and not fields[0][0].isdigit()):
            label, value = line[:_IAGA_LABEL_WIDTH], line[_IAGA_LABEL_WIDTH:]
            header.setdefault(label.strip(), value.strip(" |"))
        elif len(fields) == len(names):
            rows[number] = fields
        else:
            raise ValueError(
                f"Line {number} of {path} has {len(fields)} fields, and the header names "
                f"{len(names)}: {line.strip()!r}. Mend or remove that line."
            )
    if not rows:
        lacking = "data records" if names else "line that starts with DATE TIME DOY"
        raise ValueError(f"{path} has no {lacking}. Pass a whole file in the IAGA-2002 format.")
    last, before = rows.get(len(lines)), rows.get(len(lines) - 1)
    if last and before and text[-1] not in "\r\n" and _decimals(last) < _decimals(before):
        raise ValueError(
            f"{path} stops within the last number of line {len(lines)}, {last[-1]!r}. Fetch the "
            "file again, or remove that line."
        )
    return header, names, rows


def _decimals(fields: list[str]) -> int:
    return len(fields[-1].partition(".")[2])
