"""Print how often GeocoronaRemover is right, or warns, on records that strain it.

Usage: python tests/benchmarks/accuracy_geocorona_warnings.py [records per row, 60 by default]
"""

import sys
import warnings

import numpy as np
from accuracy_geocorona_real import DATA, FILES, SHAPES, bump, mms, rms

from skssm import GeocoronaRemover, ModelMismatchWarning
from skssm.datasets import make_geocorona

ROWS = np.arange(800)
BROAD, NARROW, SKEWED = (SHAPES[name] for name in ("Half a cosine", "Narrow", "Skewed"))
RESPONSES = ["cos", "cos_squared", "exp_sin_squared", "quadratic"]


def cleaned(values, **parameters):
    """Return the cleaned values, the period, and whether there was a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = GeocoronaRemover(**parameters)
        result = model.fit_transform(values[:, None])[:, 0]
    return result, model.period_, any(w.category is ModelMismatchWarning for w in caught)


def host(rng):
    return rng.normal(size=len(ROWS)) + rng.normal(0, 0.1, len(ROWS)).cumsum()


def source(rng, shape, period, height, slip=0.0):
    strength = height * (1 + 0.3 * np.sin(ROWS / rng.uniform(50, 150) + rng.uniform(0, 7)))
    return strength * shape(360 * ROWS / period + rng.uniform(0, 360) + slip)


def judged(values, period, **parameters):
    _, found, warned = cleaned(values, **parameters)
    return (np.isnan(found) if np.isnan(period) else abs(found / period - 1) < 0.01), warned


def own_model(rng):
    n_rows, noise = 2 ** rng.integers(6, 11), str(rng.choice(["gaussian", "poisson"]))
    period, is_clean = np.exp(rng.uniform(np.log(4.2), np.log(n_rows / 2.5))), rng.random() < 0.2
    record = make_geocorona(
        n_rows,
        period=7.75 * period,
        response=str(rng.choice(RESPONSES)),
        noise=noise,
        clean_fraction=float(is_clean),
        missing_fraction=rng.choice([0, 0.2]),
        random_state=rng,
    )
    return judged(record.data[:, 0], np.nan if is_clean else period, noise=noise)


def real_host(rng):
    signal = mms(rng.choice(FILES))[rng.choice(["vx", "vy", "vz", "omni_8"])].to_numpy()
    first, period = rng.integers(len(signal) - len(ROWS)), rng.uniform(12, 70)
    signal, shape = signal[first : first + len(ROWS)], SHAPES[rng.choice(list(SHAPES))]
    return judged(signal + source(rng, shape, period, rng.uniform(5, 30) * signal.std()), period)


def rhythm(rng):
    period, angles = rng.uniform(8, 70), 2 * np.pi * ROWS / rng.uniform(8, 70)
    wave = np.sin(angles) + rng.choice([0, 0.3]) * np.sin(2 * angles + rng.uniform(0, 7))
    return judged(host(rng) + source(rng, BROAD, period, 30) + rng.uniform(1, 6) * wave, period)


def bursts(rng):
    places = rng.uniform(0, len(ROWS), (rng.integers(3, 7), 1))
    return judged(host(rng) + 20 * np.exp(-(((ROWS - places) / 5) ** 2)).sum(axis=0), np.nan)


def opposite(rng):
    period = rng.integers(8, 45) + rng.choice([0, 1, 1]) * rng.uniform(-0.05, 0.05)
    second, width = rng.uniform(0.4, 0.85), rng.uniform(6, 16)

    def shape(degrees):
        return bump(degrees, width) + second * bump(degrees - 180, width)

    return judged(host(rng) + source(rng, shape, period, rng.uniform(8, 30)), period)


def few(n_pulses):
    def case(rng):
        period, shape = len(ROWS) / n_pulses, [NARROW, SKEWED][rng.integers(2)]
        return judged(host(rng) + source(rng, shape, period, rng.uniform(8, 30)), period)

    return case


def judged_by_noise(signal, background):
    result, _, warned = cleaned(signal + background)
    return rms(result - signal) < 1, warned


def second_source(shape):
    def case(rng):
        first = source(rng, [BROAD, NARROW][rng.integers(2)], rng.uniform(8, 70), 30)
        second = source(rng, shape, rng.uniform(8, 70), rng.uniform(5, 20))
        return judged_by_noise(host(rng), first + second)

    return case


def slipping(rng):
    slip = rng.uniform(2, 12) * np.sin(ROWS / rng.uniform(60, 150) + rng.uniform(0, 7))
    return judged_by_noise(host(rng), source(rng, BROAD, rng.uniform(12, 50), 200, slip))


CASES = {
    "The estimator's own model": own_model,
    "Pulses on windows of MMS velocity and flux": real_host,
    "Pulses beside a sinusoid or a smooth rhythm": rhythm,
    "Three to six bursts at random, and no background": bursts,
    "Two opposite pulses, at a period of nearly whole rows": opposite,
    "Three narrow or skewed pulses in all": few(3),
    "Four of them": few(4),
    "Five of them": few(5),
    "A second source, broad": second_source(BROAD),
    "A second source, narrow": second_source(NARROW),
    "A bright source that slips by 2 to 12 degrees": slipping,
}


def main(n_records):
    print("| Records | Number | Right | Warned | Neither |\n|---|---|---|---|---|")
    for k, (label, case) in enumerate(CASES.items()):
        if case is real_host and not DATA.is_dir():
            continue
        count = n_records * (10 if case is own_model else 1)
        right, warned = np.array([case(np.random.default_rng([k, i])) for i in range(count)]).T
        shares = " | ".join(f"{part.mean():.1%}" for part in (right, warned, ~right & ~warned))
        print(f"| {label} | {count} | {shares} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 60)
