import numpy as np
import pytest

from benchmarks.problems import references
from benchmarks.problems.abc import CASES, Reference, moments, normal_case


@pytest.mark.parametrize("name", CASES)
def test_the_quick_prior_is_the_stated_one(name):
    case, rng = CASES[name], np.random.default_rng(0)
    rows = case.draw(200, rng) + 0.2 * rng.standard_normal((200, len(case.prior)))
    stated = sum(p.logpdf(column) for p, column in zip(case.prior.values(), rows.T, strict=True))
    if case.constraint:
        allowed = [case.constraint(dict(zip(case.prior, row, strict=True))) for row in rows]
        stated = np.where(allowed, stated + np.log(2), -np.inf)  # the triangle is half its box
    np.testing.assert_allclose(case.log_prior(rows), stated)


def test_the_exact_normal_answer_agrees_with_rejection():
    case, rng = normal_case([1.5, -0.5, 0], 0.5, tolerance=1.5, budget=0), np.random.default_rng(0)
    rows = rng.standard_normal((400_000, 3))
    outputs = rows + 0.5 * rng.standard_normal(rows.shape)
    hits = rows[np.linalg.norm(outputs - case.observed, axis=1) <= case.tolerance]
    mean, sd = moments(hits, np.ones(len(hits)))
    bound = 4 / np.sqrt(len(hits))
    assert len(hits) / len(rows) == pytest.approx(case.reference.evidence, rel=bound)
    assert np.all(abs(mean - case.reference.mean) < bound * sd)
    assert sd == pytest.approx(case.reference.sd, rel=bound)


@pytest.mark.parametrize(("name", "calls"), [("ma2", 15_000), ("influenza", 8000), ("ten", 15_000)])
def test_importance_sampling_finds_the_recorded_reference(name, calls):
    found, error = references.estimate(CASES[name], calls, np.random.default_rng(1))
    recorded = CASES[name].reference
    assert abs(found.evidence - recorded.evidence) < 4 * error.evidence
    assert np.all(abs(np.subtract(found.mean, recorded.mean)) < 4 * np.array(error.mean))


def test_true_ess_counts_independent_draws_and_punishes_bias():
    reference = Reference(1.0, mean=(1, -2), sd=(0.1, 30))
    draws = np.random.default_rng(0).normal(reference.mean, reference.sd, (500, 50, 2))
    ess, error = reference.true_ess(draws.mean(axis=1))
    assert abs(ess - 50) < 4 * error < 12
    assert reference.true_ess(draws.mean(axis=1) + reference.sd)[0] < 1.1
