"""The adaptive model's chain, against enumeration and SciPy's laws."""

from itertools import product

import numpy as np
import pytest
from scipy import stats

from skssm.spin import _filter_kernel
from skssm.spin._response import choose_shape, fit_shape

RISES = np.array([3.0, 6.0, 12.0])
SIZES = np.column_stack([RISES, np.exp(RISES), [0.5, 0.3, 0.2]])
CHAIN = {
    "counts": False,
    "two_sided": False,
    "correlation": 0.6,
    "tail": 5.0,
    "peak": stats.t.pdf(0, 5),
    "start_chance": 0.1,
    "end_chance": 0.3,
}


def as_burst(d):
    return (d > 0) * SIZES[:, 2] @ stats.norm.pdf(d, RISES, np.hypot(1, 0.2 * RISES))


def step_densities(d, before):
    """Return the chance of each step times the row's density, indexed by the two rows' states."""
    fresh = carried = stats.t.pdf(d, 5)
    kept = as_burst(d)
    if before is not None:
        carried = 0.01 * fresh + 0.99 * stats.t.pdf(d, 5, 0.6 * before, 0.8)
        steady = np.sqrt(0.8)
        swelling = stats.norm.pdf(d, before, np.hypot(steady, 0.25 * before))
        kept = (stats.t.pdf(d, 5, before, steady) + swelling) / 2
        kept *= min(1, as_burst(d) / (as_burst(before) + 1e-300))
    dropout = 0.004 * stats.cauchy.pdf(d, 0, 10) * (d < 0)
    return [
        [0.9 * (0.998 * carried + dropout), 0.1 * as_burst(d)],
        [0.3 * (0.998 * fresh + dropout), 0.7 * (0.8 * kept + 0.2 * as_burst(d))],
    ]


def weigh(deviation, n_chances=None):
    n = len(deviation)
    chance, by_size = np.empty(n_chances or n), np.empty(3)
    number = _filter_kernel.weigh_rows(
        deviation, np.zeros(n), deviation, np.ones(n), CHAIN, SIZES, chance, by_size
    )
    return chance, number, by_size


def test_the_posterior_equals_the_sum_over_every_path():
    deviation = np.array([0.3, 2.5, 3.5, 1.0, -0.7, 2.8, 5.0, 2.0])
    steps = [step_densities(*pair) for pair in zip(deviation, [None, *deviation], strict=False)]
    paths = np.array([(0, *path) for path in product([0, 1], repeat=len(deviation))])
    weights = np.array([np.prod([s[p[t]][p[t + 1]] for t, s in enumerate(steps)]) for p in paths])
    weights /= weights.sum()
    chance, number, by_size = weigh(deviation)
    np.testing.assert_allclose(chance, weights @ paths[:, 1:], atol=1e-9)
    assert number == pytest.approx(weights @ (np.diff(paths) > 0).sum(axis=1))
    assert by_size.sum() == pytest.approx(chance.sum(), abs=1e-3)


def test_a_gap_is_never_in_a_burst():
    chance = weigh(np.array([0.0, 8, np.nan, 8, 0]))[0]
    assert chance[2] == 0
    assert chance[[1, 3]].min() > 0.9


def test_the_deviation_of_counts_is_the_root_of_their_deviance():
    counts, rate, out = np.array([0.0, 1, 4, 30]), np.array([0.5, 3, 4, 12]), np.empty(4)
    _filter_kernel.deviations(counts, np.log(rate), out)
    deviance = 2 * (stats.poisson.logpmf(counts, counts) - stats.poisson.logpmf(counts, rate))
    np.testing.assert_allclose(out, np.sign(counts - rate) * np.sqrt(deviance), atol=1e-7)


def test_the_kernels_check_their_shapes():
    with pytest.raises(ValueError, match="shapes"):
        weigh(np.ones(5), n_chances=4)
    with pytest.raises(ValueError, match="shapes"):
        _filter_kernel.deviations(np.ones(5), np.ones(5), np.ones(4))


BINS = np.arange(40)


@pytest.mark.parametrize(
    ("truth", "n_terms"),
    [(np.cos(2 * np.pi * BINS / 40 + 1), 3), (2.0 * ((BINS + 5) % 40 < 12), 2), (0.0 * BINS, 1)],
)
def test_a_simple_shape_is_chosen_with_its_own_terms(truth, n_terms):
    levels, precision = truth + np.random.default_rng(0).normal(0, 0.1, 40), np.full(40, 100.0)
    basis = choose_shape(levels, precision, levels, 40)
    assert basis.shape == (40, n_terms)
    np.testing.assert_allclose(fit_shape(basis, levels, precision), truth, atol=0.08)
