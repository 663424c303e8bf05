import numpy as np
import obspy
import pandas as pd


def stream_to_frame(stream: obspy.Stream) -> pd.DataFrame:
    """Return a column for each channel on one time index, with NaN in the gaps."""
    rates = {trace.stats.sampling_rate for trace in stream}
    if len(rates) != 1:
        raise ValueError(f"The traces have the rates {rates}. Select or resample them first.")
    rate, start = rates.pop(), min(trace.stats.starttime for trace in stream)
    columns = {}
    for trace in stream.copy().merge():
        rows = round((trace.stats.starttime - start) * rate) + np.arange(len(trace))
        columns[trace.id] = pd.Series(np.ma.filled(trace.data.astype(float), np.nan), rows)
    frame = pd.DataFrame(columns)
    return frame.set_index(pd.to_datetime(start.ns + (frame.index * 1e9 / rate).astype("int64")))
