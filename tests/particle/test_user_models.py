"""Models as users write them: vectors, covariates, integers, proposals, and their usual slips."""

import pickle
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.tsa.statespace.mlemodel import MLEModel

from skssm import ParticleSmoother
from skssm.models import StateSpaceModel, Trend

TRANSITION = np.array([[0.9, 0.3], [0.0, 0.7]])
DESIGN = np.array([[1.0, 0.0], [0.5, 1.0]])


def fitted(model, X, n_particles=2000, **options):
    return ParticleSmoother(model, n_particles=n_particles, random_state=0, **options).fit(X)


def gaussian(errors, scale):
    return -0.5 * (errors / scale) ** 2 - np.log(scale * np.sqrt(2 * np.pi))


def variant(base, **members):
    return type(base.__name__, (base,), members)


class Plant(StateSpaceModel):
    """Two states, driven by a control and seen by two sensors whose noise is known row by row."""

    n_channels = 2
    state_names = ("position", "speed")

    def sample_initial(self, n_particles, rng):
        return rng.standard_normal((n_particles, 2))

    def sample_transition(self, state, row, rng, covariates):
        return state @ TRANSITION.T + [0, covariates[0]] + 0.5 * rng.standard_normal(state.shape)

    def log_transition(self, state, previous, row, covariates):
        return gaussian(state - previous @ TRANSITION.T - [0, covariates[0]], 0.5).sum(axis=1)

    def log_observation(self, y, state, row, covariates):
        return np.nansum(gaussian(y - self.signal(state, row), covariates[1]), axis=1)

    def signal(self, state, row):
        return state @ DESIGN.T


class DrawingPlant(Plant):
    def sample_observation(self, state, row, rng, covariates):
        return rng.normal(self.signal(state, row), covariates[1])


class Walk(StateSpaceModel):
    def __init__(self, step=0.5, noise=1.0):
        self.step = step
        self.noise = noise

    def sample_initial(self, n_particles, rng):
        return rng.standard_normal(n_particles)

    def sample_transition(self, state, row, rng):
        return state + self.step * rng.standard_normal(len(state))

    def log_observation(self, y, state, row):
        return gaussian(y - state, self.noise)


class DenseWalk(Walk):
    def log_transition(self, state, previous, row):
        return -0.5 * ((state - previous) / self.step) ** 2


class ProposingWalk(Walk):
    def propose(self, y, state, row, rng):
        drawn = rng.normal(y, self.noise, len(state))
        return drawn, gaussian(drawn - state, self.step) - gaussian(drawn - y, self.noise)


def walk(n_rows=30, noise=1.0):
    rng = np.random.default_rng(0)
    return rng.normal(0, 0.5, (n_rows, 1)).cumsum(axis=0) + rng.normal(0, noise, (n_rows, 1))


@pytest.fixture(scope="module")
def plant():
    """A record with gaps, and statsmodels' smoother of it."""
    rng, n = np.random.default_rng(0), 30
    control, noise = rng.normal(size=n), rng.uniform(0.3, 1.5, n)
    state, y = rng.normal(size=2), np.empty((n, 2))
    for row in range(n):
        state = TRANSITION @ state + [0, control[row]] + rng.normal(0, 0.5, 2)
        y[row] = rng.normal(DESIGN @ state, noise[row])
    y[4, 0] = y[9:12, 1] = y[20:22] = np.nan
    peer = MLEModel(y, k_states=2).ssm
    peer["transition"], peer["design"], peer["selection"] = TRANSITION, DESIGN, np.eye(2)
    peer["state_cov"], peer["obs_cov"] = 0.25 * np.eye(2), np.eye(2)[:, :, None] * noise**2
    peer["state_intercept"] = np.array([0 * control, np.roll(control, -1)])
    peer.initialize_known([0, control[0]], TRANSITION @ TRANSITION.T + 0.25 * np.eye(2))
    return pd.DataFrame({"u": control, "a": y[:, 0], "b": y[:, 1], "sd": noise}), peer.smooth()


@pytest.mark.parametrize("model", [Plant(), DrawingPlant()])
def test_vectors_gaps_and_covariates_match_statsmodels(plant, model):
    X, exact = plant
    smoother = fitted(model, X, 10_000, covariate_columns=["u", "sd"])
    parts = smoother.decompose(X)
    assert len(smoother.models_) == len(smoother.aic_) == 1
    assert 0.01 < smoother.log_likelihood_error_ < 0.2
    assert smoother.log_likelihood_ == pytest.approx(exact.llf, abs=0.3)
    assert_allclose(np.hstack([parts.position, parts.speed]), exact.smoothed_state.T, atol=0.1)
    assert_allclose(parts.speed_std[:, 0] ** 2, exact.smoothed_state_cov[1, 1], rtol=0.3)
    assert_allclose(parts.mean, exact.smoothed_state.T @ DESIGN.T, atol=0.1)
    assert_allclose(parts.upper - parts.lower, 2 * 1.96 * parts.std, rtol=0.15)
    means = exact.predicted_state[:, :-1].T @ DESIGN.T
    variances = np.einsum("ij,jkt,ik->ti", DESIGN, exact.predicted_state_cov[:, :, :-1], DESIGN)
    stds = np.sqrt(variances + X[["sd"]].to_numpy() ** 2)
    for name, z in [("lower", -1.96), ("mean", 0), ("upper", 1.96)]:
        assert np.abs((parts[f"predicted_{name}"] - means) / stds - z).max() < 0.2
    paths = smoother.sample_paths(X, 1000)
    assert_allclose(paths.mean(axis=0), parts.mean, atol=0.15)


def test_a_vector_model_streams_and_names_its_columns(plant):
    X = plant[0]
    smoother = fitted(DrawingPlant(), X, 500, covariate_columns=["u", "sd"], causal=True)
    stream = smoother.stream()
    chunks = [stream.decompose(X[:21]), pickle.loads(pickle.dumps(stream)).decompose(X[21:])]
    for name, values in smoother.decompose(X).items():
        assert_array_equal(np.vstack([chunk[name] for chunk in chunks]), values)
    assert list(smoother.get_feature_names_out()) == ["a_mean", "b_mean"]
    smoother.set_params(output="speed").set_output(transform="pandas")
    assert list(smoother.transform(X.assign(b=np.nan))) == ["speed"]


def test_the_display_shows_one_channel_with_the_shared_states(plant):
    plt = pytest.importorskip("matplotlib.pyplot")
    from skssm.plotting import ParticleDisplay

    smoother = fitted(DrawingPlant(), plant[0], 500, covariate_columns=["u", "sd"])
    display = ParticleDisplay.from_estimator(smoother, plant[0], channel="b")
    parts = smoother.decompose(plant[0])
    assert_allclose(display.median, parts.median[:, 1], atol=0.05)
    assert_array_equal(display.components["speed"], parts.speed[:, 0])
    plt.close(display.figure_)


def test_faults_in_columns_are_named(plant):
    X = plant[0]
    with pytest.raises(ValueError, match="n_channels is 2, but X has 4"):
        fitted(Plant(), X)
    with pytest.raises(ValueError, match="takes `covariates`"):
        fitted(Plant(), X[["a", "b"]])
    with pytest.raises(ValueError, match="Walk would ignore them"):
        fitted(Walk(), X, covariate_columns=["u"])
    with pytest.raises(ValueError, match="A covariate is missing there"):
        fitted(Plant(), X.assign(u=X.u.mask(X.index == 7)), covariate_columns=["u", "sd"])
    with pytest.warns(UserWarning, match="set n_channels = 2"):
        fitted(
            variant(
                Plant, n_channels=1, signal=StateSpaceModel.signal, log_observation=_sum_of_squares
            )(),
            X,
            100,
            covariate_columns=["u", "sd"],
        )


def _sum_of_squares(self, y, state, row):
    return gaussian(y - state, 1.0).sum(axis=1)


class Regimes(StateSpaceModel):
    rates, chances = np.array([1.0, 6.0]), np.array([[0.9, 0.1], [0.2, 0.8]])

    def sample_initial(self, n_particles, rng):
        return rng.integers(2, size=n_particles)

    def sample_transition(self, state, row, rng):
        return rng.binomial(1, self.chances[state, 1])

    def log_transition(self, state, previous, row):
        return np.log(self.chances[previous, state])

    def log_observation(self, y, state, row):
        return stats.poisson.logpmf(y, self.rates)[state]


@pytest.mark.filterwarnings("error")
def test_integer_states_match_the_forward_backward_algorithm():
    y = np.array([0, 1, 3, 7, 5, 3, 8, 2, 0, 1, 3, 0])
    fits = stats.poisson.pmf(y[:, None], Regimes.rates)
    forward, backward = [np.full(2, 0.5)], [np.ones(2)]
    for early, late in zip(fits, fits[::-1], strict=True):
        forward.append(forward[-1] @ Regimes.chances * early)
        backward.insert(0, Regimes.chances @ (late * backward[0]))
    joint = (np.array(forward) * backward)[1:]
    smoother = fitted(Regimes(), y[:, None], 10_000, band_level=0.9)
    assert smoother.log_likelihood_ == pytest.approx(np.log(joint[-1].sum()), abs=0.15)
    assert_allclose(smoother.transform(y[:, None])[:, 0], joint[:, 1] / joint[-1].sum(), atol=0.04)
    chances = joint[-1] @ Regimes.chances / joint[-1].sum()
    ahead = smoother.forecast(1, level=0.9)
    cdf = stats.poisson.cdf(np.arange(30)[:, None], Regimes.rates) @ chances
    assert ahead.mean[0, 0] == pytest.approx(chances @ Regimes.rates, rel=0.1)
    assert_allclose(
        [ahead.lower[0, 0], ahead.upper[0, 0]], np.searchsorted(cdf, [0.05, 0.95]), atol=1.1
    )


def test_floats_that_start_at_whole_numbers_stay_floats():
    def move_in_place(self, state, row, rng):
        state[:] = state + self.step * rng.standard_normal(len(state))
        return state

    whole, real = (
        variant(
            Walk,
            sample_initial=lambda s, n, rng, t=t: np.zeros(n, t),
            sample_transition=move_in_place,
        )
        for t in (int, float)
    )
    assert_array_equal(*(fitted(kind(), walk(), 200).transform(walk()) for kind in (whole, real)))


@pytest.mark.parametrize("kind", [ProposingWalk, DenseWalk, Walk])
def test_precise_data_are_followed_with_a_proposal_or_without(kind):
    X = walk(noise=0.001)
    X[20:] += 3  # a step of six standard deviations
    X[10] = np.nan
    exact = fitted(Trend(1, "gaussian", 0.5, "gaussian", 0.001, 0.0, 1.0), X)
    smoother = fitted(kind(noise=0.001), X)
    assert smoother.log_likelihood_ == pytest.approx(exact.log_likelihood_, abs=0.5)
    assert_allclose(smoother.transform(X), exact.transform(X), atol=0.05)


def in_two_parts(x, rng):
    x += rng.normal(0, 0.3, len(x))
    return rng.normal(x, 0.4)


@pytest.mark.parametrize(
    "step",
    [
        lambda x, rng: rng.normal(x, 0.5),
        lambda x, rng: stats.norm.rvs(x, 0.5, size=len(x), random_state=rng),
        lambda x, rng: x + rng.multivariate_normal([0], [[0.25]], len(x))[:, 0],
        lambda x, rng: x + [0.3, 0.4] @ rng.standard_normal((2, len(x))),
        in_two_parts,
    ],
)
def test_any_way_to_draw_a_gaussian_step_is_guided(step):
    assert_is_the_walk(step, noise=0.001)


def test_badly_aimed_shocks_leave_the_likelihood_right():
    def hidden(x, rng):  # the sign hides the shock's effect from the scouts
        return x + rng.choice([-0.5, 0.5], len(x)) * rng.standard_normal(len(x))

    assert_is_the_walk(hidden, noise=0.1)


def assert_is_the_walk(step, noise):
    X = walk(noise=noise)
    exact = fitted(Trend(1, "gaussian", 0.5, "gaussian", noise, 0.0, 1.0), X)
    model = variant(Walk, sample_transition=lambda self, x, row, rng: step(x, rng))(noise=noise)
    assert fitted(model, X, 5000).log_likelihood_ == pytest.approx(exact.log_likelihood_, abs=0.4)


def test_a_step_without_a_density_is_guided():
    def accelerate(self, state, row, rng):
        speed = state[:, 1] + rng.normal(0, self.step, len(state))
        return np.column_stack([state[:, 0] + speed, speed])

    model = variant(
        Walk,
        sample_initial=lambda self, n, rng: np.zeros((n, 2)),
        sample_transition=accelerate,
        log_observation=lambda self, y, x, row: gaussian(y - x[:, 0], self.noise),
    )
    rng, twice = np.random.default_rng(0), np.linalg.matrix_power(np.tri(40), 2)
    y = twice @ rng.normal(0, 0.5, 40) + rng.normal(0, 1e-4, 40)
    # Second differences of the data, whose covariance is well conditioned.
    undo = np.linalg.inv(twice)
    exact = stats.multivariate_normal(cov=0.25 * np.eye(40) + 1e-8 * undo @ undo.T).logpdf(undo @ y)
    assert fitted(model(noise=1e-4), y[:, None]).log_likelihood_ == pytest.approx(exact, abs=0.2)


def test_a_guided_stream_does_not_depend_on_its_chunks():
    X = walk(noise=0.01)
    smoother = fitted(Walk(noise=0.01), X, 300, causal=True)
    stream = smoother.stream()
    assert_array_equal(
        np.vstack([stream.update(X[:7]), stream.update(X[7:])]), smoother.transform(X)
    )


def test_the_choice_to_guide_does_not_raise_the_likelihood():
    X = walk(150, noise=0.07)  # at which about half the rows are guided
    exact = fitted(Trend(1, "gaussian", 0.5, "gaussian", 0.07, 0.0, 1.0), X).log_likelihood_
    models = [ParticleSmoother(DenseWalk(noise=0.07), n_particles=300) for _ in range(8)]
    fits = [model.set_params(random_state=seed).fit(X[:3]) for seed, model in enumerate(models)]
    totals = [len(X) * each.score(X) for each in fits]
    assert np.mean(totals) + np.var(totals) / 2 == pytest.approx(exact, abs=1)


class Forced(Walk):
    """A known forcing in noise, with a parameter that is named like one of Trend's."""

    bounds: ClassVar = {"initial_mean": (-np.inf, np.inf)}

    def __init__(self, initial_mean=None, noise=None):
        self.initial_mean = initial_mean
        self.noise = noise

    def sample_transition(self, state, row, rng):
        return np.full(len(state), self.initial_mean + row / 10)


def test_only_a_model_that_says_so_is_restarted_in_mid_record():
    X = np.arange(200)[:, None] / 10 + np.random.default_rng(0).normal(0, 0.3, (200, 1))
    assert fitted(Forced(), X, 2, max_fit_rows=40).models_[0].noise == pytest.approx(0.3, rel=0.3)
    restarted = fitted(variant(Forced, restartable=True)(), X, 2, max_fit_rows=40)
    assert restarted.models_[0].initial_mean == pytest.approx(8, abs=0.2)


@pytest.mark.parametrize(
    "slip",
    [
        {"sample_transition": lambda self, x, row, rng: x + rng.normal()},
        {"sample_transition": lambda self, x, row, rng: rng.normal(x + rng.normal())},
        {"sample_initial": lambda self, n, rng: np.full(n, rng.normal())},
    ],
)
def test_a_shared_draw_is_refused(slip):
    with pytest.raises(ValueError, match=f"{next(iter(slip))} gives all particles the same"):
        fitted(variant(Walk, **slip)(), walk())


@pytest.mark.parametrize(
    "density",
    [
        lambda self, x, before, row: -0.5 * (x - before) ** 2 / self.step,
        lambda self, x, before, row: -(((x - before) / self.step) ** 2),
        lambda self, x, before, row: 0.5 * ((x - before) / self.step) ** 2,
        lambda self, x, before, row: gaussian(x - before - 0.5, self.step),
        lambda self, x, before, row: np.where(x > before, 0, -np.inf),
    ],
)
def test_a_density_that_disagrees_with_the_draws_gives_a_warning(density):
    with pytest.warns(UserWarning, match="log_transition is not the density"):
        fitted(variant(Walk, log_transition=density)(), walk(), 200)


def test_a_density_that_ignores_a_noiseless_state_gives_a_warning():
    def move(self, state, row, rng):
        slope = rng.normal(state[:, 1], self.step)
        return np.column_stack([state[:, 0] + slope, slope])

    model = variant(
        Walk,
        sample_initial=lambda self, n, rng: rng.standard_normal((n, 2)),
        sample_transition=move,
        log_transition=lambda self, x, before, row: gaussian(x - before, self.step)[:, 1],
        log_observation=lambda self, y, x, row: gaussian(y - x[:, 0], 1.0),
    )
    with pytest.warns(UserWarning, match="delete log_transition"):
        fitted(model(), walk(), 500)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("law", [stats.norm, stats.cauchy, stats.uniform(-1, 2), stats.expon])
def test_a_sound_model_is_not_accused(law):
    model = variant(
        Walk,
        sample_transition=lambda self, x, row, rng: (
            0.8 * x + law.rvs(size=len(x), random_state=rng)
        ),
        log_transition=lambda self, x, before, row: law.logpdf(x - 0.8 * before) + row,
    )
    assert np.isfinite(fitted(model(noise=3.0), walk(5), 1000).log_likelihood_)


def test_other_slips_give_a_warning():
    X = walk()
    idle = variant(Walk, sample_transition=lambda self, x, row, rng: rng.normal(x, 0.5))
    with pytest.warns(UserWarning, match="'step' is None, but it changes nothing"):
        smoother = fitted(idle(step=None), X, 200)
    assert smoother.aic_[0] == -2 * smoother.log_likelihood_
    own = np.random.default_rng(0)
    unseeded = variant(Walk, sample_transition=lambda self, x, row, rng: own.normal(x, 0.5))
    with pytest.warns(UserWarning, match="do not come from `rng`"):
        fitted(unseeded(), X, 200)
    unscaled = variant(Walk, log_observation=lambda self, y, x, row: -0.5 * (y - x) ** 2)
    with pytest.warns(UserWarning, match="define sample_observation"):
        assert np.isnan(fitted(unscaled(), X, 200).forecast(2).upper).all()


def test_a_row_that_no_particle_explains_is_named():
    X = walk()
    X[17] = 100
    bounded = variant(
        Walk, log_observation=lambda s, y, x, row: np.where(abs(y - x) < 5, 0, -np.inf)
    )
    with pytest.warns(UserWarning, match="no particle can explain.*row 17"):
        assert fitted(bounded(), X, 200).log_likelihood_ == -np.inf


def test_the_search_finds_parameters_that_can_explain_the_data():
    def within(self, y, x, row):
        return np.where(abs(y - x) < self.noise, -np.log(2 * self.noise), -np.inf)

    X = np.random.default_rng(0).uniform(-6, 6, (20, 1))
    found = fitted(variant(Walk, log_observation=within)(0.01, None), X, 300).models_[0]
    assert 4.5 < found.noise < 7.5


def test_the_search_keeps_a_noise_above_rounding_error():
    boundless = variant(Walk, log_observation=lambda self, y, x, row: gaussian(0 * x, self.noise))
    assert 1e-13 < fitted(boundless(noise=None), walk(5), 20).models_[0].noise < 1e-9


def test_the_search_steps_back_from_parameters_that_raise():
    def fussy(self, state, row, rng):
        return state + rng.normal(0, 0.7 - self.step, len(state))

    found = fitted(variant(Walk, sample_transition=fussy)(step=None), walk(), 200).models_[0]
    assert 0 < found.step < 0.7


def test_a_request_beyond_memory_is_refused_before_the_search():
    with pytest.raises(MemoryError, match="n_particles"):
        fitted(Walk(step=None), walk(10_000), 10**8, smoother="path")
