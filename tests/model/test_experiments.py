"""Three experiments with three kinds of noise, whose joint posterior is known on a grid."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import subsim_ray as ss
from subsim_ray.store.changes import changes
from subsim_ray.store.description import describe, described

pytestmark = pytest.mark.filterwarnings("ignore:.*observed values are missing")
PRIOR = {"a": stats.norm(1, 0.5), "b": stats.norm(0, 1)}
TIMES, COVARIANCE = np.arange(4.0), np.array([[0.04, 0.03], [0.03, 0.09]])
DRIFTING = np.array([1.3, 1.7, np.nan, 2.5])
CUT, PAIR = np.array([1.5, 2.1, 3.0, 3.5]), np.array([1.5, 0.8])
OPTIONS = {"seed": 1, "backend": "serial"}


def ramp(params, rng):
    return params["a"] + params["load"] * params["b"] * TIMES


class Pair:
    def __call__(self, params, rng):
        a, b = params["a"], params["b"]
        return {"less": a - b, "ratio": b / a, "more": a + b}


def problem_with(load=2.0, pair=PAIR, simulator=ramp):
    in_time = ss.noise.CorrelatedGaussian(0.2, correlation_time=2.0, times=TIMES)
    limited = ss.noise.Gaussian(0.1, relative=0.05, lower_limit=1.5, upper_limit=3.5)
    named = pd.Series(pair, ["more", "less"])
    experiments = {
        "light": ss.Experiment(simulator, DRIFTING, noise=in_time, settings={"load": 1.0}),
        "heavy": ss.Experiment(simulator, CUT, noise=limited, settings={"load": load}),
        "pair": ss.Experiment(Pair, named, noise=ss.noise.MultivariateGaussian(COVARIANCE)),
    }
    return ss.Problem(PRIOR, experiments=experiments)


def exact():
    """The means and sds of a and b, and the log evidence."""
    grid = np.stack(np.meshgrid(np.linspace(0.5, 2, 151), np.linspace(0, 1, 101)), -1).reshape(
        -1, 2
    )
    a, b = grid.T[..., None]
    times = TIMES[[0, 1, 3]]
    drift = stats.multivariate_normal(cov=0.04 * np.exp(-np.abs(times[:, None] - times) / 2))
    heavy = stats.norm(a + 2 * b * TIMES, np.hypot(0.1, 0.05 * (a + 2 * b * TIMES)))
    logs = drift.logpdf(DRIFTING[[0, 1, 3]] - a - b * times)
    logs += heavy.logcdf(1.5)[:, 0] + heavy.logpdf(CUT)[:, 1:3].sum(1) + heavy.logsf(3.5)[:, 3]
    logs += stats.multivariate_normal(PAIR, COVARIANCE).logpdf(np.hstack([a + b, a - b]))
    logs += PRIOR["a"].logpdf(grid[:, 0]) + PRIOR["b"].logpdf(grid[:, 1])
    weights = special.softmax(logs)
    mean = weights @ grid
    return mean, np.sqrt(weights @ (grid - mean) ** 2), special.logsumexp(logs) + np.log(1e-4)


def test_the_posterior_is_that_of_all_the_data():
    result = ss.sample(problem_with(), emulate=True, max_simulations=500, **OPTIONS)
    (mean, sd, log_evidence), found = exact(), result.moments
    assert np.all(np.abs(found.mean - mean) < 4 * found.error) and np.all(found.error < 0.1 * sd)
    np.testing.assert_allclose(found.sd, sd, rtol=0.15)
    assert abs(result.log_evidence - log_evidence) < 4 * result.log_evidence_se < 0.3
    ratio = result.samples["b"] / result.samples["a"]
    np.testing.assert_allclose(result.derived["pair.ratio"], ratio, atol=0.05 * ratio.std())
    predicted = ss.predict(result, 40, **OPTIONS)
    assert predicted.draws.shape == (40, 9) and predicted.draws[:, 6].max() == 3.5


def test_a_misfit_names_its_experiment():
    with pytest.warns(ss.ResultWarning, match="does not fit the data of pair"):
        ss.sample(problem_with(pair=[0.5, 2.5]), emulate=True, max_simulations=60, **OPTIONS)


@pytest.mark.filterwarnings("ignore::subsim_ray.ResultWarning")
def test_calibration_draws_data_for_each():
    settings = {"emulate": True, "max_simulations": 50}
    found = ss.calibrate(problem_with(), 1, settings=settings, **OPTIONS)
    assert found.n_simulations == 1 and not found.n_failed


def test_the_change_check_covers_each_part_but_no_counter():
    state = {"calls": 0, "gain": 1.0}

    def counting(params, rng):
        state["calls"] += 1
        return state["gain"] * ramp(params, rng)

    def changed(**options):
        new = describe(problem_with(simulator=counting, **options))
        return [change.part for change in changes(before, new)]

    with described(problem_with(simulator=counting)) as before:
        state["calls"] = 5
    assert changed() == []
    assert changed(load=3.0) == ["simulator"]
    assert changed(pair=PAIR + 1) == ["observed data"]
    state["gain"] = 2.0
    assert changed() == ["simulator"]


def test_each_has_its_own_summary_under_a_distance():
    experiments = {
        "one": ss.Experiment(ramp, [1.0, np.nan, 1.0, 1.0], np.nanmax, settings={"load": -1}),
        "two": ss.Experiment(lambda params, rng: params["x"], 0.0, settings={"x": ss.Tied("b", 2)}),
    }
    problem = ss.Problem(PRIOR, experiments=experiments)
    output = problem.simulate({"a": 4.0, "b": 2.0}, None)
    assert problem.score(output, np.array([4.0, 2.0])).distance == 5


def test_a_parameter_that_no_program_uses_is_refused():
    def experiments(*words):
        return {word: ss.Experiment(ss.Command(["echo", f"{{{{{word}}}}}"]), 1.0) for word in words}

    ss.Problem(PRIOR, experiments=experiments("a", "b")).simulate.preflight({"a": 1, "b": 1}, ())
    with pytest.raises(ss.InputError, match="No experiment uses b"):
        ss.sample(ss.Problem(PRIOR, experiments=experiments("a")), **OPTIONS)
