"""Kernel density estimates and earlier results as priors."""

import pickle

import numpy as np
import pytest
from scipy import special, stats

import subsim_ray as ss
from subsim_ray.model.prior import Prior
from subsim_ray.store.changes import changes
from subsim_ray.store.description import describe
from subsim_ray.study.loading import load_study
from tests import linear

RNG = np.random.default_rng(0)
X = np.append(RNG.normal(0, 1, 40), RNG.normal(30, 2, 20))
POINTS = np.array([X, 1e-6 * (X**2 + 50 * RNG.normal(size=60))])


def problem_of(prior):
    return ss.Problem(prior, lambda params, rng: 0.0, 0.0)


@pytest.mark.parametrize(("count", "accuracy"), [(45, 1e-8), (60, 1e-3)], ids=["solved", "table"])
def test_one_parameter_has_the_estimates_quantiles(count, accuracy):
    kde = stats.gaussian_kde(X[:count], 0.1, weights=np.arange(1, count + 1))
    scores = np.linspace(-7, 5, 25)
    values = Prior({"x": kde}).values(scores[:, None])[:, 0]
    found = special.ndtri([kde.integrate_box_1d(-np.inf, value) for value in values])
    np.testing.assert_allclose(found, scores, atol=accuracy)


def test_several_parameters_have_the_estimates_density():
    kde = stats.gaussian_kde(POINTS, 0.2)
    prior = Prior({"x": kde, "between": stats.norm(), "y": kde})
    u, steps = 1.5 * RNG.standard_normal((30, 3)), 1e-6 * np.eye(3)
    values = prior.values(u)
    # The map is triangular, so its Jacobian is the product of its own slopes.
    slopes = [(prior.values(u + steps[i]) - values)[:, i] / 1e-6 for i in (0, 2)]
    density = stats.norm.pdf(u[:, [0, 2]]).prod(axis=1) / np.prod(slopes, axis=0)
    np.testing.assert_allclose(density, kde(values[:, [0, 2]].T), rtol=0.03)
    np.testing.assert_array_equal(prior.values(u[3]), values[3])
    np.testing.assert_array_equal(Prior({"both": kde}).values(u[:, [0, 2]]), values[:, [0, 2]])
    for again in (pickle.loads(pickle.dumps(prior)), describe(problem_of(prior)).rebuild_prior()):
        np.testing.assert_allclose(again.values(u), values)


def test_another_estimate_is_a_change():
    def described(*arguments):
        return describe(problem_of({"x": stats.gaussian_kde(*arguments)}))

    others = described(X.copy()), described(X, 0.2), described(X[1:])
    assert [len(changes(described(X), other)) for other in others] == [0, 1, 1]
    with pytest.raises(ss.InputError, match="Give it to one name, as a vector, or to 2"):
        Prior(dict.fromkeys("abc", stats.gaussian_kde(POINTS)))


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """The posterior from the first half of the line's data."""
    problem = linear.problem_with(lambda p, rng: linear.line(p, rng)[:3], linear.DATA[:3])
    return linear.emulated(problem, run_dir=tmp_path_factory.mktemp("runs") / "first")


def test_two_halves_in_turn_give_the_posterior_of_the_whole(first):
    prior = {"b": first, "a": first}
    second = linear.emulated(
        linear.problem_with(lambda p, rng: linear.line(p, rng)[3:], linear.DATA[3:], prior)
    )
    mean, sd, log_evidence = linear.exact(linear.problem_with())
    # The first run's error counts too.
    errors = np.hypot(second.moments.error[::-1], first.moments.error)
    assert np.all(np.abs(second.moments.mean[::-1] - mean) < 4 * errors)
    np.testing.assert_allclose(second.moments.sd[::-1], sd, rtol=0.05)
    assert first.log_evidence + second.log_evidence == pytest.approx(log_evidence, abs=0.15)
    u = RNG.standard_normal((4000, 2))
    third = Prior(second).values(u)
    np.testing.assert_allclose(third.std(axis=0)[::-1], sd, rtol=0.1)


@pytest.mark.parametrize(
    "entries",
    ['posterior = "first"', 'a = { posterior = "first" }\nb = { posterior = "./first" }'],
)
def test_a_study_takes_a_run_folder(first, entries):
    path = first.run_dir.parent / "study.toml"
    path.write_text(f'simulator = "tests.linear:line"\nobserved = [1]\n[prior]\n{entries}\n')
    study, u = load_study(path), RNG.standard_normal((5, 2))
    np.testing.assert_array_equal(study.prior.values(u), Prior(first).values(u))
    assert first.run_dir in study.paths()
    path.write_text(path.read_text() + 'c = { posterior = "first" }')
    with pytest.raises(ss.InputError, match="did not infer 'c'"):
        load_study(path)


def test_an_earlier_result_keeps_its_bounds_integers_and_constants():
    prior = {"x": stats.uniform(0, 1), "mesh": "fine", "n": stats.randint(1, 9)}
    problem = ss.Problem(prior, lambda p, rng: [p["x"], p["n"] / 4], [0.0, 1.0])
    result = ss.rejection(problem, n_samples=150, max_simulations=1000, seed=1, backend="serial")
    later = Prior(result)
    values = later.values(RNG.standard_normal((2000, 2)))
    assert values[:, 0].min() > 0 and list(later.layout.params(values[0])) == list(prior)
    assert later.layout.parameters[1].integer
    np.testing.assert_allclose(values.mean(axis=0), result.moments.mean, atol=0.1)
