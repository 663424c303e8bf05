import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from skssm._statespace.optimize import minimize


def rosenbrock(x):
    return optimize.rosen(x), optimize.rosen_der(x)


@pytest.mark.parametrize("upper", [np.inf, 0.7])
def test_agrees_with_scipy(upper):
    start = np.full(6, -1.2)
    found = minimize(rosenbrock, start + 1.5, -2, upper, tolerance=1e-12)
    peer = optimize.minimize(rosenbrock, start + 1.5, jac=True, bounds=[(-2, upper)] * 6, tol=1e-14)
    assert found.converged
    assert_allclose(found.x, peer.x, atol=1e-5)


def test_the_iteration_limit_is_not_convergence():
    found = minimize(rosenbrock, [-1.2, 1.0], max_iter=3)
    assert (found.n_iter, found.converged) == (3, False)


def test_equal_bounds_fix_a_parameter():
    found = minimize(rosenbrock, [0.0, 0.0], [0.5, -5], [0.5, 5], tolerance=1e-12)
    assert_allclose(found.x, [0.5, 0.25], atol=1e-6)


def test_steps_back_from_undefined_values():
    def barrier(x):
        return (-np.log(x[0]) + 50 * x[0], 50 - 1 / x) if x[0] > 0 else (np.nan, x)

    assert_allclose(minimize(barrier, [0.5], tolerance=1e-12).x, 0.02, rtol=1e-5)


def test_errors_in_the_objective_reach_the_caller():
    with pytest.raises(ZeroDivisionError):
        minimize(lambda x: (1 / 0, x), [1.0])


def test_wrong_shapes_are_refused():
    with pytest.raises(ValueError, match="curvature must have shape"):
        minimize(rosenbrock, [0.0, 0.0], curvature=np.eye(3))
