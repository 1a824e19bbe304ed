"""From the user's data to the tables, forms and intervals that a likelihood is learned in."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import subsim_ray as ss
from subsim_ray.method.likelihood import calibration, dependence
from subsim_ray.method.likelihood.blocks import Block, blocks_of
from subsim_ray.method.likelihood.distribution import OPEN
from subsim_ray.method.likelihood.forms import Form, candidate_forms, rows_of
from subsim_ray.method.likelihood.intervals import AS_IT_IS, best_scale, column_of, scales_for
from subsim_ray.method.likelihood.method import round_size
from subsim_ray.method.surrogate.loop import Budget
from subsim_ray.stats.ridge import ridge

pytestmark = pytest.mark.filterwarnings("ignore::subsim_ray.InputWarning")


def blocks(observed, **options):
    return blocks_of(ss.Problem({"m": stats.norm()}, lambda p, rng: observed, observed, **options))


def test_a_table_has_its_rows_along_its_longer_side_or_along_the_times():
    table, places = np.ones((2, 5)), np.arange(10).reshape(2, 5)
    np.testing.assert_array_equal(blocks(table)[0].places, places.T)
    (block,) = blocks(table, along=[1.0, 4.0])
    np.testing.assert_array_equal(block.places, places)
    assert block.times.tolist() == [1, 4]


def test_dates_give_uneven_times_and_names_give_none():
    days = pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-05"])
    (block,) = blocks(pd.Series([1.0, 2, 3], days))
    assert np.diff(block.times).tolist() == [86_400e6, 3 * 86_400e6]
    assert blocks(np.ones(3), along=["a", "b", "c"])[0].times is None


def test_equally_long_entries_are_columns_and_single_values_a_block_of_their_own():
    data = {"ill": [1, 2, np.nan, 4], "peak": 3.0, "dead": [0, 0, 1, 1], "end": 9.0}
    series, rest = blocks(data)
    assert series.places.tolist() == [[0, 4], [1, 5], [-1, 6], [2, 7]]
    assert (series.name, rest.places.tolist()) == ("ill, dead", [[3, 8]])


def test_each_experiment_is_a_block():
    both = {name: ss.Experiment(lambda p, rng: 0, np.ones(5)) for name in ("cold", "hot")}
    found = blocks_of(ss.Problem({"m": stats.norm()}, experiments=both))
    assert [(b.name, b.places.min()) for b in found] == [("cold", 0), ("hot", 5)]


@pytest.mark.parametrize(
    ("make", "columns"),
    [
        (lambda m, noise: m + noise, 1),
        (lambda m, noise: np.tile([1, -1], 6) * m + noise, 2),
        (lambda m, noise: np.arange(12) * m + noise, None),
        (lambda m, noise: m + noise + np.roll(noise, 1, axis=1), None),
    ],
    ids=["single values", "pairs", "a trend", "related neighbours"],
)
def test_replicates_are_told_from_other_outputs(make, columns):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        m = rng.standard_normal((201, 1))
        outputs, block = make(m, rng.standard_normal((201, 12))), Block("", np.arange(12)[:, None])
        forms = candidate_forms(block, outputs, m[:-1], "auto", rng)
        found = [form.columns for form in forms if form.name == "replicates"]
        assert found[:1] == [columns] if columns else 1 not in found


def test_screening_keeps_what_depends_on_the_parameters_in_level_or_spread():
    rng, false = np.random.default_rng(0), 0
    for _ in range(10):
        m, outputs = rng.standard_normal((300, 2)), rng.standard_cauchy((300, 100))
        outputs[:, 7] += 2 * m[:, 0]
        outputs[:, 30] *= np.exp(1.5 * m[:, 1])
        kept = set(np.flatnonzero(dependence.discoveries(dependence.p_values(outputs, m)).any(0)))
        assert {7, 30} <= kept
        false += len(kept) - 2
    assert false <= stats.poisson(0.02 * 40).ppf(1 - 1e-4)


def test_a_compression_of_pure_noise_tells_nothing_of_a_runs_own_parameters():
    rng = np.random.default_rng(0)
    m, outputs = rng.standard_normal((80, 1)), rng.standard_normal((81, 300))
    block, everything = Block("", np.arange(300)[None]), lambda: np.zeros((2, 300))
    rows = rows_of(Form("compressed"), block, outputs, m, everything, rng)
    assert np.corrcoef(rows.cells[:-1, 0, 0], m[:, 0])[0, 1] < 4 / np.sqrt(80)
    # The control: predictions that have seen their own run.
    seen = ridge(outputs[:-1], m, [1.0]).predict(outputs[:-1])
    assert np.corrcoef(seen[:, 0], m[:, 0])[0, 1] > 0.9


@pytest.mark.parametrize("width", [3, 40])
def test_a_ridge_residual_is_that_of_a_fit_without_the_row(width):
    rng = np.random.default_rng(0)
    x, y = rng.standard_normal((20, width)), rng.standard_normal((20, 2))
    without = ridge(x[1:], y[1:], [0.5 * 20 / 19])
    np.testing.assert_allclose(ridge(x, y, [0.5]).residuals[0], y[0] - without.predict(x[0]))


def test_a_series_context_holds_nothing_of_its_own_step_or_later_ones():
    rng, block = np.random.default_rng(0), Block("", np.arange(30)[:, None])
    m, outputs = rng.standard_normal((60, 1)), rng.poisson(3, (61, 30)).cumsum(axis=1) + 0.0
    outputs[1, :20] = outputs[0, :20]
    context = rows_of(Form("series", 1), block, outputs, m, None, rng).context
    np.testing.assert_array_equal(context[0, :21], context[1, :21])
    assert not np.array_equal(context[0, 21:], context[1, 21:])


@given(st.lists(st.integers(-4, 4), min_size=12, max_size=60), st.sampled_from([1, 3, 0.1]))
def test_the_intervals_of_recurring_values_cover_the_line_without_overlap(counts, step):
    values = np.repeat([*counts, -4, 4], 3)[:, None] * step * 1.0
    for scale in scales_for(values.ravel()):
        centre, below, above = np.unique(column_of(values, scale).cells[:, 0], axis=0).T
        assert below[0] == pytest.approx(OPEN) and above[-1] == pytest.approx(OPEN)
        gaps = (centre - below)[1:] - (centre + above)[:-1]
        assert gaps.min() > -1e-9 and (len(centre) < 9 or gaps.max() < 1e-9)


def test_the_scale_suits_the_noise():
    rng = np.random.default_rng(0)
    m = rng.standard_normal((400, 1))
    assert best_scale(9 + m + rng.standard_normal((400, 1)), m, rng, False) is AS_IT_IS
    y = np.exp(m + rng.standard_normal((400, 1)))
    logged = best_scale(y, m, rng, False).forward(y)
    assert np.corrcoef(logged.ravel(), np.log(y).ravel())[0, 1] > 0.999


@pytest.mark.parametrize("sureness", [1, 4])
def test_held_out_runs_measure_how_much_too_sure_a_likelihood_is(sureness):
    rng = np.random.default_rng(0)
    m = rng.standard_normal((20, 50, 1))
    logs = -sureness * (m + 0.5 * rng.standard_normal(m.shape) - m.swapaxes(1, 2)) ** 2 / 0.5
    power = calibration.best_power(logs)
    assert abs(np.log(power * sureness)) < 4 * 0.05  # The sd of this, over 200 seeds.
    widened, raw = (calibration.ranks(logs, each, m, rng).ravel() for each in (power, 1.0))
    assert stats.kstest(widened, "uniform").pvalue > 1e-4
    assert (stats.kstest(raw, "uniform").pvalue > 1e-4) == (sureness == 1)


@given(st.integers(28, 50_000), st.sampled_from([1, 8, 60, 5000]))
def test_the_rounds_spend_the_budget_in_at_most_nine(total, parallel):
    left, sizes = total, []
    while left:
        sizes.append(round_size(Budget(total, left, parallel)))
        left -= sizes[-1]
        assert sizes[-1] > 0 <= left
    assert len(sizes) <= 9 and (total < 200 or len(sizes) >= 3)
    assert parallel > total / 3 or not any(size % parallel for size in sizes[:-1])
