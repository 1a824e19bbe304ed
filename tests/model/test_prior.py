import numpy as np
import pytest
from scipy import special, stats

from subsim_ray import InputError
from subsim_ray.model.layout import Tied
from subsim_ray.model.prior import Prior

SCORES = np.array([-6.0, -2.5, -0.3, 0.0, 0.7, 3.1, 6.0])


@pytest.mark.parametrize(
    "distribution",
    [
        stats.norm(2, 3),
        stats.uniform(0, 1e-12),
        stats.lognorm(0.5, scale=4),
        stats.truncnorm(-2, np.inf, 2, 1),
        stats.truncnorm(5, 6),
        stats.truncnorm(40, 41),
        stats.expon(scale=0.2),
        stats.gamma(a=0.5),
        stats.beta(2, 5),
        stats.loguniform(1e-9, 1e9),
        stats.t(3),
        stats.randint(1, 50),
        stats.poisson(3.5),
        stats.rv_discrete(values=([0.5, 2.0], [0.3, 0.7])),
        stats.rv_histogram(([1, 3], [0, 1, 2])),
    ],
)
def test_scores_map_through_scipys_own_quantiles(distribution):
    prior = Prior({"x": distribution})
    below, above = distribution.ppf(special.ndtr(SCORES)), distribution.isf(special.ndtr(-SCORES))
    expected = np.where(SCORES > 0, above, below)
    np.testing.assert_allclose(prior.values(SCORES[:, None])[:, 0], expected, rtol=1e-7)
    np.testing.assert_allclose([prior.values(u)[0] for u in SCORES[:, None]], expected, rtol=1e-7)
    assert np.isfinite(prior.values(np.array([[-30.0], [30.0]]))).all()


def test_parameters_keep_their_order_shapes_and_types():
    prior = Prior(
        {
            "z": stats.randint(0, 9),
            "a": stats.gamma([[1, 2, 3], [4, 5, 6]]),
            "counts": stats.poisson([1, 100]),
            "half": stats.rv_discrete(values=([1, 1.5], [0.9, 0.1])),
        }
    )
    params = prior.layout.params(prior.values(np.zeros(10)))
    assert list(params) == ["z", "a", "counts", "half"]
    assert (type(params["z"]), type(params["half"])) == (int, float)
    np.testing.assert_allclose(params["a"], stats.gamma([[1, 2, 3], [4, 5, 6]]).median())
    assert params["counts"].tolist() == [1, 100]
    assert prior.layout.labels[1:3] == ["a[0,0]", "a[0,1]"]


@pytest.mark.parametrize("covariance", [[[2, -1], [-1, 1]], [[1, 1], [1, 1]]])
def test_a_multivariate_normal_has_its_covariance(covariance):
    prior = Prior({"v": stats.multivariate_normal([1, 2], covariance, allow_singular=True)})
    root = prior.values(np.eye(2)) - [1, 2]
    np.testing.assert_allclose(root.T @ root, covariance, atol=1e-12)


def test_a_conditional_prior_follows_the_parameters_before_it():
    prior = Prior(
        {
            "other": stats.norm(),
            "top": stats.uniform(1, 2),
            "x": lambda p: stats.uniform(0, p["top"]),
        }
    )
    _, top, x = prior.values(np.array([0.0, 1.0, 0.0]))
    assert x == pytest.approx(top / 2)
    assert prior.conditions() == ["top"]
    assert Prior.from_recipes(prior.recipes()) is None


def test_recipes_rebuild_the_prior_however_it_was_spelled():
    prior = Prior({"a": stats.gamma(2, 0, 3), "v": stats.multivariate_normal([0, 1])})
    spelled = Prior({"a": stats.gamma(a=2, scale=3), "v": stats.multivariate_normal([0, 1], 1)})
    assert prior.recipes() == spelled.recipes()
    u = np.array([0.3, -1.0, 2.0])
    assert (Prior.from_recipes(prior.recipes()).values(u) == prior.values(u)).all()


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        ({}, "at least one parameter"),
        ({"a": stats.norm}, "Freeze it"),
        ({"a": 3.0}, "nothing to infer"),
        ({"a": (0, 5)}, "no quantile function"),
        ({"a": True}, "no quantile function"),
        ({"a": lambda params: stats.norm().rvs()}, "not a draw"),
        ({"a": np.nan}, "finite number"),
        ({"b": Tied("a"), "a": stats.norm()}, "listed before it"),
        ({"a": "text", "b": Tied("a")}, "is text"),
        ({"a": stats.dirichlet([1, 1])}, "no quantile function"),
        ({"a": stats.uniform(5, -1)}, "invalid arguments"),
        ({1: stats.norm()}, "must be text"),
        ({"a": lambda p: stats.norm(p["b"]), "b": stats.norm()}, "listed before it"),
        ({"a": stats.norm(np.zeros(100_001))}, "limit is 100,000"),
    ],
)
def test_a_bad_prior_is_refused_with_the_cure(stated, message):
    with pytest.raises(InputError, match=message):
        Prior(stated)
