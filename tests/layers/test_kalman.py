"""The Kalman filter against the joint Gaussian of all steps, written out in full."""

import jax
import numpy as np
import pytest
from scipy import stats

from tcnjax.core import jit
from tcnjax.layers import kalman

STEPS, STATE = 9, 3


def joint(prior, system, transition):
    """Each state is a linear function of the first one and of the shocks."""
    mean, root = prior.mean[0, 0], np.linalg.cholesky(prior.covariance[0])
    effects, means, rows = np.hstack([root, np.zeros((STATE, STEPS))]), [], []
    for t in range(STEPS):
        means.append(system.reading[t] @ mean + system.offset[t, 0])
        rows.append(system.reading[t] @ effects)
        mean, effects = transition @ mean, transition @ effects
        effects[:, STATE + t] = system.innovation[t, 0]
    return np.array(means), np.array(rows) @ np.array(rows).T + np.diag(system.noise[:, 0])


@pytest.mark.parametrize("moves", [False, True])
def test_the_filter_gives_the_gaussians_likelihood_and_forecast(moves):
    rng = np.random.default_rng(0)

    def normal(*shape):
        return rng.normal(size=shape).astype(np.float32)

    root, transition = normal(STATE, STATE), np.eye(STATE, dtype="f") + moves * normal(3, 3) / 4
    prior = kalman.Belief(normal(1, 1, STATE), (root @ root.T)[None])
    system = kalman.System(
        normal(STEPS, STATE), normal(STEPS, 1), 0.1 + normal(STEPS, 1) ** 2, normal(STEPS, 1, STATE)
    )
    y, seen = 2 * normal(STEPS), np.array([1, 1, 0, 1, 1, 1, 0, 0, 0], bool)
    run = jit(lambda *given: kalman.run_filter(*given, transition if moves else None)[1], effort=0)
    found = jax.tree.map(np.ravel, run(prior, system, y[:, None, None], seen[:, None]))
    mean, covariance = joint(prior, system, transition)
    known = covariance[np.ix_(seen, seen)]
    assert stats.norm(found.mean, np.sqrt(found.variance)).logpdf(y)[seen].sum() == pytest.approx(
        stats.multivariate_normal(mean[seen], known).logpdf(y[seen]), rel=1e-4
    )
    gain = np.linalg.solve(known, covariance[seen]).T
    np.testing.assert_allclose(found.mean[6:], (mean + gain @ (y - mean)[seen])[6:], rtol=1e-3)
    np.testing.assert_allclose(
        found.variance[6:], np.diag(covariance - gain @ covariance[seen])[6:], rtol=1e-3
    )
