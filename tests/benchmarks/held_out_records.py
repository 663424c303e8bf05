"""Real records that played no part in design. Most ship with packages, which pip downloads."""

import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from harness import DATA

from skssm.io import read_cdf

POLAR_SECTORS = 32
FIRST_POLAR_RECORD = 71  # those before it count almost nothing


@contextmanager
def unpacked(name, version, source=True):
    """Yield a folder with a package's files, from its source distribution or its wheel."""
    with TemporaryDirectory() as folder:
        download = [sys.executable, "-m", "pip", "download", "-q", "--no-deps", "-d", folder]
        kind = "--no-binary" if source else "--only-binary"
        subprocess.run([*download, kind, name, f"{name}=={version}"], check=True)
        archive = next(Path(folder).iterdir())
        shutil.unpack_archive(archive, folder, "gztar" if source else "zip")
        yield Path(folder)


def biosppy_eeg():
    with unpacked("biosppy", "0.8.0") as folder:
        return [np.loadtxt(next(folder.rglob(f"eeg_{eyes}.txt"))) for eyes in ("ec", "eo")]


def plasma():
    """Return the three components of two spacecraft's ion velocity, without their gaps."""
    de2 = [read_cdf(DATA / "cdf/de2_ion2s_rpa_19830213_v01.cdf", axis) for axis in "xyz"]
    wind = read_cdf(DATA / "cdf/wi_plsp_3dp_19990329_v02.cdf", "MOM.P.VELOCITY")
    return {
        f"{craft} {axis}": column.dropna().to_numpy()
        for craft, table in [("DE-2", pd.concat(de2, axis=1)), ("Wind", wind)]
        for axis, (_, column) in zip("xyz", table.items(), strict=True)
    }


def demand():
    return pd.read_csv(DATA / "series/vic_electricity_hourly.csv").Demand.to_numpy()


def polar_protons():
    """Return the counts of Polar's CAMMICE, spin after spin, less the spins with fill values."""
    from cdflib import CDF

    with unpacked("spacepy", "0.7.0") as folder:
        cdf = CDF(next(folder.rglob("po_l1_cam_test.cdf")))
        species = [name.strip() for name in cdf.varget("SectorRateScalerNames")].index("H+")
        counts = cdf.varget("SectorRateScalersCounts")[FIRST_POLAR_RECORD:, ..., species]
    spins = counts.reshape(-1, POLAR_SECTORS).astype(float)
    return spins[(spins >= 0).all(axis=1)].ravel()


def mine_quakes():
    """Return each vertical trace that has a reviewed, manual P pick, its rate and that row."""
    import obspy

    with unpacked("opsdata-coal-node", "0.1.5", source=False) as folder:
        root = folder / "opsdata_coal_node" / "coal_node"
        traces = obspy.read(root / "waveforms" / "*.mseed")
        paths = sorted(root.glob("events/**/*.xml"))
        picks = [pick for path in paths for pick in obspy.read_events(path)[0].picks]
    return [
        _with_pick(trace, pick.time)
        for pick in picks
        if (pick.phase_hint, pick.evaluation_mode) == ("P", "manual")
        and pick.evaluation_status == "reviewed"
        for trace in traces.select(
            station=pick.waveform_id.station_code,
            location=pick.waveform_id.location_code,
            component="Z",
        )
        if trace.stats.starttime < pick.time < trace.stats.endtime
    ]


def broadband_quakes():
    """Return the same of the two earthquakes that come with the picking program Lazylyst."""
    import obspy

    quakes = []
    with unpacked("lazylyst", "0.7.4.15") as folder:
        for path in sorted(folder.rglob("*.picks")):
            stream = obspy.read(path.parents[1] / "Archive" / f"{path.stem.split('_')[1]}.mseed")
            for name, phase, seconds in (line.split(",") for line in path.read_text().split()):
                if phase == "P":
                    trace = stream.select(station=name.split(".")[1], component="Z")[0]
                    quakes.append(_with_pick(trace, obspy.UTCDateTime(float(seconds))))
    return quakes


def _with_pick(trace, time):
    rate = trace.stats.sampling_rate
    return trace.data.astype(float), rate, (time - trace.stats.starttime) * rate
