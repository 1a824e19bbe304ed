"""A straight line with normal priors and noise, whose posterior and evidence are known."""

import numpy as np
from scipy import stats

import subsim_ray as ss

DESIGN = np.column_stack([np.ones(6), np.linspace(-1, 1, 6)])
DATA = np.array([0.12, 0.21, 0.55, 0.58, 0.86, 0.97])
PRIOR = {"a": stats.norm(0, 1), "b": stats.norm(0, 1)}
NOISE = ss.noise.Gaussian(0.1)


def line(params, rng):
    return DESIGN @ [params["a"], params["b"]]


def problem_with(simulator=line, observed=DATA, prior=PRIOR, noise=NOISE, **options):
    return ss.Problem(prior, simulator, observed, noise=noise, **options)


def emulated(problem, **options):
    return ss.sample(problem, **({"emulate": True, "seed": 1, "backend": "serial"} | options))


def exact(problem, sd=0.1):
    """The means and sds of a and b, and the log evidence."""
    design, data = DESIGN[problem.present], problem.observed_summary
    prior = np.diag([problem.prior[name].var() for name in "ab"])
    covariance = np.linalg.inv(np.linalg.inv(prior) + design.T @ design / sd**2)
    marginal = stats.multivariate_normal(cov=design @ prior @ design.T + sd**2 * np.eye(len(data)))
    return covariance @ design.T @ data / sd**2, np.sqrt(np.diag(covariance)), marginal.logpdf(data)


def assert_right(result, sd=0.1):
    mean, spread, log_evidence = exact(result.problem, sd)
    assert np.all(np.abs(result.moments.mean - mean) < 4 * result.moments.error)
    assert np.all(result.moments.error < 0.03 * spread)
    np.testing.assert_allclose(result.moments.sd, spread, rtol=0.05)
    assert abs(result.log_evidence - log_evidence) < 4 * result.log_evidence_se < 0.1
