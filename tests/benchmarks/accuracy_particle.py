"""Print ParticleSmoother's accuracy figures, as the tables of docs/accuracy/particle.md.

Usage: accuracy_particle.py [table ...], with the names of the functions in TABLES.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from harness import DATA
from statsmodels.datasets import co2, elnino, macrodata
from statsmodels.tsa.seasonal import STL
from statsmodels.tsa.statespace.structural import UnobservedComponents

from skssm import ModelMismatchWarning, ParticleSmoother, datasets
from skssm.models import (
    NonlinearGrowth,
    SeasonalTrend,
    StateSpaceModel,
    StochasticVolatility,
    Trend,
)


class SampledWalk(Trend):
    """A Gaussian walk that runs on particles, although it has an exact answer."""

    def _is_exact(self):
        return False


class ThetaLogistic(StateSpaceModel):
    def __init__(self, growth=None, crowding=None, power=None, step=None, noise=None):
        self.growth, self.crowding, self.power = growth, crowding, power
        self.step, self.noise = step, noise

    def expect(self, x):
        return x + self.growth - self.crowding * np.exp(self.power * x)

    def sample_initial(self, n_particles, rng):
        return rng.standard_normal(n_particles)

    def sample_transition(self, state, row, rng):
        return self.expect(state) + self.step * rng.standard_normal(len(state))

    def log_observation(self, y, state, row):
        return log_gaussian(y - state, self.noise)


class ProposingThetaLogistic(ThetaLogistic):
    def propose(self, y, state, row, rng):
        expected, gain = self.expect(state), self.step**2 / (self.step**2 + self.noise**2)
        errors = gain**0.5 * self.noise * rng.standard_normal(len(state))
        drawn = expected + gain * (y - expected) + errors
        ratios = log_gaussian(drawn - expected, self.step)
        return drawn, ratios - log_gaussian(errors, gain**0.5 * self.noise)


def log_gaussian(errors, scale):
    return -0.5 * (errors / scale) ** 2 - np.log(scale * np.sqrt(2 * np.pi))


SMOOTHERS = ["auto", "backward", "two_filter", "fixed_lag", "path"]
GAUSSIAN = SampledWalk(1, "gaussian", 0.014**0.5, "gaussian", 1.048**0.5, 0.0, 1.0)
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


def fit_and_listen(model, X, seed=0, **options):
    """Return the fit, and whether it warned that the data contradict the model."""
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        fitted = fit(model, X, seed, **options)
    return fitted, any(each.category is ModelMismatchWarning for each in heard)


def jumps_in_real_noise():
    header("RMS error of the level", "Best moving median", "`Trend()`", "With Student t noise")
    temperatures = load("nottem").reshape(-1, 12)
    growth = np.log(macrodata.load_pandas().data[["realgdp", "realinv"]]).diff().dropna()
    for name, noise in [
        ("Nottingham's temperature anomalies", (temperatures - temperatures.mean(axis=0)).ravel()),
        ("Pound-dollar returns", load("svpdx")[:500, 0]),
        ("Nikkei returns", np.diff(np.log(load("Nikkei225")[:501, 0]))),
        ("Growth of US output", growth["realgdp"].to_numpy()),
        ("Growth of US investment", growth["realinv"].to_numpy()),
    ]:
        row(name, *jump_errors(noise))


def jump_errors(noise):
    """Add three jumps, and return the errors of the best moving median and of two trends."""
    level = datasets.make_shifting_mean(len(noise), jump=1.5).trend
    X = level + ((noise - noise.mean()) / noise.std())[:, None]
    medians = [pd.DataFrame(X).rolling(n, 1, center=True).median() for n in range(5, 82, 4)]
    cells = [f"{min(rms(median.to_numpy() - level) for median in medians):.3f}"]
    for model in (Trend(), Trend(observation_noise="student_t")):
        fitted, warned = fit_and_listen(model, X)
        cells.append(f"{rms(fitted.transform(X) - level):.3f}" + " (warns)" * warned)
    return cells


def annual_cycle():
    header("Weekly CO2", "Annual cycle left in the trend, ppm")
    X = co2.load_pandas().data
    trends = {"STL, gaps interpolated": STL(X.interpolate().to_numpy()[:, 0], 52).fit().trend}
    for model in (SeasonalTrend(52), SeasonalTrend(52.18), SeasonalTrend(52.18, seasonal_scale=0)):
        smoother = fit(model, X.to_numpy(), output="trend")
        trends[f"`{model}`"] = smoother.transform(X.to_numpy())[:, 0]
    for name, trend in trends.items():
        ripple = (trend - np.convolve(trend, np.ones(52) / 52, "same"))[52:-52]
        wave = np.exp(2j * np.pi * np.arange(len(ripple)) / (365.2425 / 7))
        row(name, f"{2 * abs(np.mean(ripple * wave)):.3f}")


def real_forecasts():
    names = ["Last year again", "statsmodels", "`SeasonalTrend(12)`", "With Gaussian steps"]
    header("Last 24 months: RMS error (share inside the 95% band)", *names)
    for name, X in [
        ("nottem", load("nottem")),
        ("log AirPassengers", np.log(load("AirPassengers"))),
        ("log UKDriverDeaths", np.log(load("UKDriverDeaths"))),
        ("Food industry workers", load("food_industry_workers")),
        ("El Niño, last 15 years", elnino.load_pandas().data.to_numpy()[-15:, 1:].reshape(-1, 1)),
    ]:
        past, future = X[:-24], X[-24:, 0]
        peer = UnobservedComponents(past, "smooth trend", seasonal=12).fit(disp=0).get_forecast(24)
        forecasts = [(peer.predicted_mean, *peer.conf_int().T)]
        for noise in ("cauchy", "gaussian"):
            ours = fit(SeasonalTrend(12, system_noise=noise), past).forecast(24)
            forecasts.append((ours.mean[:, 0], ours.lower[:, 0], ours.upper[:, 0]))
        cells = [
            f"{rms(mean - future):.3g} ({np.mean((lower < future) & (future < upper)):.0%})"
            for mean, lower, upper in forecasts
        ]
        row(name, f"{rms(np.tile(past[-12:, 0], 2) - future):.3g}", *cells)


def seeds():
    header("`Trend()`, ten seeds", "Best log-likelihood", "Range", "Reported error", "Converged")
    left_out = ["date", "day", "drivers", "state"]  # times, a repeated series and a hidden truth
    for path in sorted((DATA / "particle").glob("*.csv")):
        table = pd.read_csv(path).drop(columns=left_out, errors="ignore")
        for column in table:
            fits = [fit(None, table[[column]], seed) for seed in range(200, 210)]
            totals = [each.log_likelihood_ for each in fits]
            row(
                path.stem + f", {column}" * (table.shape[1] > 1),
                f"{max(totals):.1f}",
                f"{np.ptp(totals):.2f}",
                f"{np.mean([each.log_likelihood_error_ for each in fits]):.2f}",
                str(sum(each.converged_ for each in fits)),
            )


def known_fits():
    header("Ten seeds", "Median (worst)", "Expected")
    returns = load("svpdx") - load("svpdx").mean()
    models = [fit(StochasticVolatility(), returns, seed).models_[0] for seed in range(200, 210)]
    for name, expected in [("persistence", "0.973"), ("system_scale", "0.173")]:
        values = np.percentile([getattr(model, name) for model in models], [50, 0, 100])
        row(f"Pound-dollar `{name}`", "{:.3f} ({:.3f} to {:.3f})".format(*values), expected)
    for kind, way in [(ProposingThetaLogistic, "with"), (ThetaLogistic, "without")]:
        totals = [fit(kind(), load("nutria"), seed).log_likelihood_ for seed in range(200, 210)]
        found = f"{np.median(totals):.1f} ({min(totals):.1f})"
        row(f"Theta-logistic nutria {way} `propose`: log-likelihood", found, "about -16")


def own_models():
    header(
        "Records from the model", "Records", "Mismatch warnings", "Converged", "Forecasts covered"
    )
    rng = np.random.default_rng(2)

    def walk(steps):
        return steps.cumsum()[:, None] + rng.normal(size=(len(steps), 1))

    def seasonal():
        pattern = np.resize(rng.normal(0, 3, 12), (160, 1))
        return pattern + walk(rng.normal(0, 0.02, 160).cumsum())

    for name, model, simulate, n_records in [
        (
            "Gaussian walk",
            Trend(system_noise="gaussian"),
            lambda: walk(rng.normal(0, 0.3, 160)),
            200,
        ),
        (
            "Cauchy walk",
            Trend(),
            lambda: walk(10 ** rng.uniform(-4, 0) * rng.standard_cauchy(160)),
            100,
        ),
        ("Cauchy slope", Trend(2), lambda: walk(0.01 * rng.standard_cauchy(160).cumsum()), 50),
        ("Gaussian seasonal", SeasonalTrend(12, system_noise="gaussian"), seasonal, 100),
        (
            "Volatility",
            StochasticVolatility(),
            lambda: datasets.make_stochastic_volatility(160, random_state=rng).data,
            50,
        ),
    ]:
        outcomes = []
        for seed in range(n_records):
            past, future = np.split(simulate(), [150])
            fitted, warned = fit_and_listen(model, past, seed, n_particles=1000)
            ahead = fitted.forecast(10)
            covered = np.mean((ahead.lower < future) & (future < ahead.upper))
            outcomes.append((warned, fitted.converged_, covered))
        row(name, str(n_records), *[f"{share:.1%}" for share in np.mean(outcomes, axis=0)])


def exact_cases():
    shifting = load("shifting_mean")
    for name, model, total in [("gaussian", GAUSSIAN, -594.150), ("cauchy", CAUCHY, -589.798)]:
        exact = reference("shifting_mean", f"{name}_smoothed_mean")
        yield f"{name.capitalize()} steps", model, shifting, total, exact
    exact = reference("nonlinear_growth", "smoothed_mean")
    yield "Growth", NonlinearGrowth(1.0, 10**0.5), load("nonlinear_growth"), -277.775, exact


def against_exact():
    header("100,000 particles, worst of 3 seeds", "Log-likelihood error", "RMS error of the mean")
    for name, model, X, total, exact in exact_cases():
        fits = [fit(model, X[:10], seed, n_particles=100_000) for seed in range(3)]
        miss = max(abs(len(X) * each.score(X) - total) for each in fits)
        row(name, f"{miss:.3f}", f"{max(rms(each.transform(X) - exact) for each in fits):.4f}")


def convergence():
    header("RMS error at 1,000 / 10,000 particles", *[c[0] for c in exact_cases()])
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
                for n, n_seeds in [(1000, 8), (10_000, 3)]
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
            model = SampledWalk(1, noise, scale, "gaussian", 1.0, 0.0, 1.0)
            parts = fit(model, X[:10], smoother=smoother).decompose(X)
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
        records = [make(random_state=seed) for seed in range(4)]
        errors = [
            [fit(model(noise), r.data).decompose(r.data).trend - r.trend for r in records]
            for noise in noises
        ]
        near = (records[0].breaks[:, None] + np.arange(-5, 5)).ravel()
        row(f"{name}, 4 records: RMS error of the trend", *[f"{rms(e):.3f}" for e in errors])
        row("Within five rows of a break", *[f"{rms(np.array(e)[:, near]):.3f}" for e in errors])


def seasonal_adjustment():
    header("Food industry workers, `SeasonalTrend(12)`", "Data", "Adjusted")
    X = load("food_industry_workers")
    changes = np.diff([X[:, 0], fit(SeasonalTrend(12), X).decompose(X).adjusted[:, 0]])
    swings = changes[:, :144].reshape(2, 12, 12).mean(axis=1).std(axis=1)
    row("Spread of the mean change by month", *[f"{swing:.1f}" for swing in swings])
    echoes = [np.corrcoef(each[12:], each[:-12])[0, 1] for each in changes]
    row("Correlation of changes a year apart", *[f"{echo:.2f}" for echo in echoes])


TABLES = [
    jumps_in_real_noise,
    annual_cycle,
    real_forecasts,
    seasonal_adjustment,
    seeds,
    known_fits,
    own_models,
    against_exact,
    convergence,
    calibration,
    sharpness,
]

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    tables = {table.__name__: table for table in TABLES}
    for name in sys.argv[1:] or tables:
        tables[name]()
