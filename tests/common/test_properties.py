"""Seeded Hypothesis tests over shapes, gaps and scales."""

import numpy as np
import pytest
from cases import CASES
from hypothesis import given, settings
from hypothesis import strategies as st


@st.composite
def records(draw):
    """Draw positive data, so that every estimator takes them, with runs of gaps."""
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    shape = draw(st.integers(12, 90)), draw(st.integers(1, 3))
    logs = rng.normal(size=shape).cumsum(axis=0) * draw(st.sampled_from([0, 0.01, 0.3]))
    X = np.exp(logs + rng.normal(size=shape) * draw(st.sampled_from([1e-6, 0.1, 2])))
    if draw(st.booleans()):
        X = np.ceil(3 * X) + np.arange(len(X))[:, None] % 2
    for _ in range(draw(st.integers(0, 3))):
        start = draw(st.integers(0, len(X)))
        X[start : start + draw(st.integers(1, len(X) // 8)), rng.random(shape[1]) < 0.7] = np.nan
    return X * 10.0 ** draw(st.integers(-14, 12))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", CASES)
@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(X=records(), with_phase=st.booleans())
def test_results_are_finite_and_of_the_right_shape(name, X, with_phase):
    case, observed = CASES[name], ~np.isnan(X)
    estimator = case.make(phase_column=None) if case.has_phase and not with_phase else case.make()
    if case.has_phase and with_phase:
        X = np.column_stack([X, 47.0 * np.arange(len(X)) % 360])
    parts = estimator.fit(X).decompose(X)
    assert np.isfinite(estimator.score(X))
    assert np.isfinite(parts[case.component]).all()
    for key, part in parts.items():
        assert len(part) == len(X)
        assert np.isfinite(part[observed.all(axis=1)]).all(), key
        assert not (key.endswith("std") and (part < 0).any())
