"""Records that depart from the paper's model as real ones do, for the tests and the benchmarks."""

import numpy as np
from scipy import linalg, signal

RATE = 250


def butterworth(order, edges, kind="low"):
    return signal.butter(order, edges, kind, fs=RATE, output="sos")


def band_passed(x, edges, kind):
    """Filter by a Butterworth filter run both ways, or by an FIR filter as long as MNE's."""
    if kind == "IIR":
        return signal.sosfiltfilt(butterworth(4, edges, "band"), x)
    taps = signal.firwin(int(3.3 * RATE / min(edges[0], 2)) | 1, edges, pass_zero=False, fs=RATE)
    return signal.fftconvolve(x, taps, "same")


def halved(x):
    return signal.resample_poly(x, 1, 2)


FILTERS = {
    "unfiltered": lambda x: x,
    "Butterworth": lambda x: signal.sosfiltfilt(butterworth(4, 40), x),
    "band-pass": lambda x: signal.sosfiltfilt(butterworth(4, [1, 40], "band"), x),
    "FIR": lambda x: signal.fftconvolve(x, signal.firwin(101, 40, fs=RATE), "same"),
    "upsampled": lambda x: signal.resample_poly(halved(x), 2, 1),
    "causal band-pass": lambda x: signal.sosfilt(butterworth(2, [0.3, 70], "band"), x),
    "notch": lambda x: signal.filtfilt(*signal.iirnotch(50, 30, RATE), x),
    "interpolated": lambda x: np.interp(np.arange(len(x)), np.arange(0, len(x), 2), halved(x)),
}


def coloured_noise(rng, n_rows, slope):
    """Return noise whose spectrum is 1 at 10 Hz, and falls as a power of the frequency."""
    frequencies = np.fft.rfftfreq(2 * n_rows, 1 / RATE).clip(RATE / (2 * n_rows))
    coefficients = np.fft.rfft(rng.normal(size=2 * n_rows)) * (frequencies / 10) ** (-slope / 2)
    return np.fft.irfft(coefficients)[:n_rows]


def rhythm(rng, n_rows, decibels, frequency=10, width=1, rate=RATE):
    """Return an oscillator as complex numbers. Its real part's spectrum peaks at `decibels`."""
    damping = np.exp(-np.pi * width / rate)
    pushes = rng.normal(size=(n_rows, 2)).view(complex)[:, 0]
    pushes[0] /= np.sqrt(1 - damping**2)
    pushes *= np.sqrt(2) * (1 - damping) * 10 ** (decibels / 20)
    return signal.lfilter([1], [1, -damping * np.exp(2j * np.pi * frequency / rate)], pushes)


def phase_coverage(parts, truth, k=0):
    """Return how often the phase band holds the true phase."""
    phase = parts.phase[:, k]
    turned = phase + np.angle(truth * np.exp(-1j * phase))
    return np.mean((parts.phase_lower[:, k] <= turned) & (turned <= parts.phase_upper[:, k]))


def scalp(rng, n_rows, n_channels, frequencies=(6, 10, 21), decibels=10):
    """Return channels and their rhythms: smooth patches of sources, most of them aperiodic."""
    sensors, n_noises = rng.uniform(-1, 1, (n_channels, 2)), 2 * n_channels

    def patterns(count):
        offsets = sensors[:, None] - rng.uniform(-1, 1, (count, 2))
        along = (offsets * rng.normal(size=(count, 2))).sum(axis=2)
        found = (0.3 + along) / (0.3 + (offsets**2).sum(axis=2)) ** 1.5
        return found / np.linalg.norm(found, axis=0)

    noises = [coloured_noise(rng, n_rows, rng.uniform(0.8, 2)) for _ in range(n_noises)]
    rhythms = [rhythm(rng, n_rows, decibels, f).real * (10 / f) ** 0.7 for f in frequencies]
    X = patterns(n_noises) @ noises + 0.3 * rng.normal(size=(n_channels, n_rows))
    if rhythms:
        X += patterns(len(rhythms)) @ rhythms
    return X.T, np.transpose(rhythms)


def spatio_spectral(X, frequency, rate=RATE):
    """Return the leading SSD component (Nikulin and others, 2011), within 2 Hz of `frequency`."""

    def band(reach, kind, x):
        edges = [frequency - reach, frequency + reach]
        return signal.sosfiltfilt(signal.butter(2, edges, kind, fs=rate, output="sos"), x, axis=0)

    inside, flanks = band(2, "band", X), band(3, "stop", band(4, "band", X))
    return inside @ linalg.eigh(inside.T @ inside, flanks.T @ flanks)[1][:, -1]


def best_matches(components, truths):
    """Return each truth's greatest correlation, of either sign, with any component."""
    count = truths.shape[1]
    return np.abs(np.corrcoef(truths.T, components.T)[:count, count:]).max(axis=1)
