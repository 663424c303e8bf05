"""Print ParticleSmoother's accuracy figures, as the tables of docs/accuracy/particle.md."""

import numpy as np
from harness import DATA

from skssm import ParticleSmoother, datasets
from skssm.models import NonlinearGrowth, SeasonalTrend, Trend

SMOOTHERS = ["auto", "backward", "two_filter", "fixed_lag", "path"]
GAUSSIAN = Trend(1, "gaussian", 0.014**0.5, "gaussian", 1.048**0.5, 0.0, 1.0)
CAUCHY = Trend(1, "cauchy", 3.53e-5**0.5, "gaussian", 1.045**0.5, 0.0, 1.0)


def load(name):
    return np.loadtxt(DATA / "particle" / f"{name}.csv", skiprows=1, delimiter=",", ndmin=2)[:, -1:]


def reference(name, column):
    path = DATA.parent / "reference" / f"{name}_exact.csv"
    return np.genfromtxt(path, delimiter=",", names=True)[column][:, None]


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|---" + "|--:" * (len(cells) - 1) + "|")


def fit(model, X, seed=0, **options):
    return ParticleSmoother(model, random_state=seed, **options).fit(X)


def exact_cases():
    shifting = load("shifting_mean")
    for name, model, total in [("gaussian", GAUSSIAN, -594.150), ("cauchy", CAUCHY, -589.798)]:
        exact = reference("shifting_mean", f"{name}_smoothed_mean")
        yield f"{name.capitalize()} steps", model, shifting, total, exact
    exact = reference("nonlinear_growth", "smoothed_mean")
    yield "Growth", NonlinearGrowth(1.0, 10**0.5), load("nonlinear_growth"), -277.775, exact


def against_exact():
    header("100,000 particles, worst of 5 seeds", "Log-likelihood error", "RMS error of the mean")
    for name, model, X, total, exact in exact_cases():
        fits = [fit(model, X, seed, n_particles=100_000) for seed in range(5)]
        miss = max(abs(each.log_likelihood_ - total) for each in fits)
        row(name, f"{miss:.3f}", f"{max(rms(each.transform(X) - exact) for each in fits):.4f}")


def convergence():
    header("RMS error at 1,000 / 10,000 / 100,000 particles", *[c[0] for c in exact_cases()])
    for smoother in SMOOTHERS[1:]:
        cells = []
        for _, model, X, _, exact in exact_cases():
            errors = [
                rms(
                    [
                        fit(model, X[:10], seed, n_particles=n, smoother=smoother).transform(X)
                        - exact
                        for seed in range(n_seeds)
                    ]
                )
                for n, n_seeds in [(1000, 8), (10_000, 3), (100_000, 1)]
            ]
            cells.append(" / ".join(f"{error:.3f}" for error in errors))
        row(f"`{smoother}`", *cells)


def calibration():
    header("Coverage of 95% bands, 60 records of 100 rows", *[f"`{s}`" for s in SMOOTHERS])
    rng = np.random.default_rng(0)
    steps = {
        "gaussian": rng.normal(0, 0.2, (100, 60)),
        "cauchy": rng.standard_cauchy((100, 60)) / 50,
    }
    for noise, scale in [("gaussian", 0.2), ("cauchy", 0.02)]:
        truth = rng.normal(size=60) + steps[noise].cumsum(axis=0)
        X, cells = truth + rng.normal(size=truth.shape), []
        for smoother in SMOOTHERS:
            model = Trend(1, noise, scale, "gaussian", 1.0, 0.0, 1.0)
            parts = fit(model, X, smoother=smoother).decompose(X)
            cells.append(f"{np.mean((parts.lower < truth) & (truth < parts.upper)):.1%}")
        row(f"{noise.capitalize()} steps", *cells)


def sharpness():
    header("Fitted with defaults", "Gaussian steps", "Cauchy steps")
    noises = ("gaussian", "cauchy")
    X = load("shifting_mean")
    fits = [fit(Trend(system_noise=noise), X) for noise in noises]
    row("Kitagawa's shifting mean: AIC", *[f"{each.aic_[0]:.1f}" for each in fits])
    steps = [np.abs(np.diff(each.decompose(X).median[:, 0])).max() for each in fits]
    row("Its median's largest step", *[f"{step:.2f}" for step in steps])
    for name, make, model in [
        ("Three bends", datasets.make_bent_trend, lambda noise: Trend(2, noise)),
        (
            "Seasonal break",
            datasets.make_broken_seasonal,
            lambda n: SeasonalTrend(4, system_noise=n),
        ),
    ]:
        records = [make(random_state=seed) for seed in range(8)]
        errors = [
            [fit(model(noise), r.data).decompose(r.data).trend - r.trend for r in records]
            for noise in noises
        ]
        near = (records[0].breaks[:, None] + np.arange(-5, 5)).ravel()
        row(f"{name}, 8 records: RMS error of the trend", *[f"{rms(e):.3f}" for e in errors])
        row("Within five rows of a break", *[f"{rms(np.array(e)[:, near]):.3f}" for e in errors])


def seasonal_adjustment():
    header("Food industry workers, `SeasonalTrend(12)`", "Data", "Adjusted")
    X = load("food_industry_workers")
    changes = np.diff([X[:, 0], fit(SeasonalTrend(12), X).decompose(X).adjusted[:, 0]])
    swings = changes[:, :144].reshape(2, 12, 12).mean(axis=1).std(axis=1)
    row("Spread of the mean change by month", *[f"{swing:.1f}" for swing in swings])
    echoes = [np.corrcoef(each[12:], each[:-12])[0, 1] for each in changes]
    row("Correlation of changes a year apart", *[f"{echo:.2f}" for echo in echoes])


if __name__ == "__main__":
    against_exact()
    convergence()
    calibration()
    sharpness()
    seasonal_adjustment()
