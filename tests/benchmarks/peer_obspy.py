"""Time ObsPy's pickers on the windows in an .npy file, and print the picks as JSON."""

import json
import sys
import time

import numpy as np
from obspy.signal.trigger import aic_simple, pk_baer


def aic_to_peak(trace):
    stop = max(int(np.argmax(np.abs(trace))) + 10, 50)
    return int(np.argmin(aic_simple(trace[:stop])[10:-5])) + 10


def baer(trace):
    return int(pk_baer(trace.astype(np.float32), 100, 20, 60, 7.0, 12.0, 100, 100)[0])


def timed(picker, windows):
    picker(windows[0])
    start = time.perf_counter()
    picks = [picker(window - window.mean()) for window in windows]
    return {"seconds": time.perf_counter() - start, "picks": picks}


if __name__ == "__main__":
    windows = np.load(sys.argv[1])
    pickers = {"aic_simple, cut at the peak": aic_to_peak, "pk_baer": baer}
    print(json.dumps({name: timed(picker, windows) for name, picker in pickers.items()}))
