import math

import numpy as np
import pytest
from scipy import stats

import subsim_ray as ss
from benchmarks.problems.limit_states import CASES
from subsim_ray.method.reliability.emulated import check, draft, kriging
from tests.support import Counted, assert_identical

PRIOR = {"x": stats.norm(), "y": stats.norm()}
EXACT = stats.norm.sf(3)


def score(params):
    return 0.8 * params["x"] + 0.6 * params["y"]


def smooth(params, rng):
    return math.sinh(score(params))


def run(performance=smooth, threshold=None, prior=PRIOR, **options):
    options = {"emulate": True, "seed": 1, "backend": "serial"} | options
    threshold = math.sinh(3) if threshold is None else threshold
    return ss.failure_probability(performance, prior, threshold, **options)


def assert_near(result, probability):
    assert abs(math.log(result.probability / probability)) < 3.5 * result.cov


def bias(runs):
    """Of the mean estimate, in standard errors by the stated c.o.v."""
    results = [run(seed=seed, max_simulations=100) for seed in range(runs)]
    error = math.sqrt(sum((r.cov * r.probability) ** 2 for r in results)) / runs
    return abs(np.mean([r.probability for r in results]) - EXACT) / error


@pytest.fixture
def shifted(monkeypatch):
    """An emulator that finds about a fifth too few failures, whatever it learns."""
    predict = draft.Emulators.predict
    monkeypatch.setattr(draft.Emulators, "predict", lambda self, v: predict(self, 0.97 * v))


def test_fresh_runs_correct_an_emulator_that_is_wrong(shifted):
    assert bias(6) < 3.5


def test_that_check_catches_an_answer_that_is_not_corrected(shifted, monkeypatch):
    """The control: the fresh runs are taken to have come out as expected."""
    of = check.Outcome.of
    monkeypatch.setattr(
        check.Outcome, "of", lambda stage, _, logs: of(stage, stage.expected.fails, logs)
    )
    assert bias(4) > 3.5


def test_it_stops_by_itself_and_tells_what_an_engineer_hands_on(tmp_path):
    result = run(run_dir=tmp_path, units={"x": "mm"})
    assert result.stop_reason == "confirmed" and result.reliable and result.n_simulations <= 120
    assert_near(result, EXACT)
    assert result.reliability_index == pytest.approx(3, abs=0.06)
    (point,) = ss.load(tmp_path).design_points
    assert point.params == pytest.approx({"x": 2.4, "y": 1.8}, abs=0.1)
    assert result.importance == pytest.approx({"x": 0.64, "y": 0.36}, abs=0.05)
    curve = result.curve()
    assert curve.tested[0] < math.sinh(3) < curve.tested[1] < curve.thresholds.max()
    inside = (curve.tested[0] <= curve.thresholds) & (curve.thresholds <= curve.tested[1])
    exact = stats.norm.sf(np.arcsinh(curve.thresholds[inside]))
    np.testing.assert_allclose(curve.probabilities[inside], exact, rtol=0.25)
    assert " mm, y=" in repr(result)
    with pytest.raises(ss.InputError, match="same run folder"):
        result.at(5)


def test_it_finds_the_region_that_no_slope_leads_to():
    case = CASES["RP110"]
    assert_near(run(case.performance, 0, case.prior, direction="below"), case.probability)


def test_an_interrupted_run_resumes_and_another_threshold_uses_its_runs(tmp_path):
    simulator = Counted(smooth)
    simulator.raises[20] = KeyboardInterrupt()
    with pytest.raises(ss.Interrupted) as caught:
        run(simulator, run_dir=tmp_path)
    assert not caught.value.result.reliable and "no answer yet" in repr(caught.value.result)
    first = run(simulator, run_dir=tmp_path)
    assert_identical(first, run())
    deeper = run(simulator, math.sinh(3.5), run_dir=tmp_path)
    assert_near(deeper, stats.norm.sf(3.5))
    assert simulator.calls == deeper.n_simulations > first.n_simulations


def test_a_short_budget_is_kept_and_admitted_and_a_larger_one_goes_on(tmp_path):
    short = run(max_simulations=32, run_dir=tmp_path)
    assert short.n_simulations == 32 and "max_simulations" in short.warnings[0]
    assert run(max_simulations=200, run_dir=tmp_path).stop_reason == "confirmed"


def test_reused_runs_save_the_first_design_and_parallel_fills_the_rounds():
    plain = run(emulate=False, n_samples=100)
    table = {**plain.simulations["params"], "performance": plain.simulations["summary"][:, 0]}
    for source in (plain, table):
        result = run(reuse=source, parallel=32)
        assert result.n_reused == plain.n_simulations
        assert not (np.unique(result.simulations["stage"], return_counts=True)[1] % 32).any()
        assert_near(result, EXACT)
    with pytest.raises(ss.InputError, match="another simulator"):
        run(lambda params, rng: score(params), reuse=plain)


def collapsing(params, rng):
    if score(params) > 3.2:
        raise ss.SimulationFailed("no convergence")
    return score(params)


def test_crashes_count_as_the_user_says():
    assert_near(run(collapsing, 3, no_answer="failure"), EXACT)
    safe = run(collapsing, 3)
    assert_near(safe, EXACT - stats.norm.sf(3.2))
    assert not safe.reliable and "lower bound" in safe.warnings[0]


def test_a_value_that_equals_the_threshold_holds():
    result = run(lambda params, rng: params["n"], 8, {"n": stats.poisson(2)})
    assert_near(result, stats.poisson(2).sf(8))
    assert result.reliable


@pytest.mark.parametrize(
    ("performance", "threshold", "words"),
    [
        (lambda params, rng: float(score(params) > 2), 0.5, "only two values"),
        (lambda params, rng: math.tanh(score(params)), 2, "No run has failed"),
        (lambda params, rng: 1.0, 2, "no answer yet"),
        (lambda params, rng: score(params) + rng.normal(), 4, "max_simulations"),
    ],
    ids=["pass or fail", "bounded", "flat", "random"],
)
def test_what_cannot_be_emulated_is_warned_of(performance, threshold, words):
    result = run(performance, threshold, max_simulations=100)
    assert not result.reliable and words in " ".join(repr(result).split())


def test_the_tuning_follows_the_true_gradient(monkeypatch):
    rng, errors = np.random.default_rng(0), []
    u = rng.standard_normal((20, 3))

    def minimize(loss, start, **options):
        steps = 1e-6 * np.eye(len(start))
        slopes = [(loss(start + step)[0] - loss(start - step)[0]) / 2e-6 for step in steps]
        errors.append(np.abs(slopes - loss(start)[1]).max())
        return kriging.optimize.OptimizeResult(x=start, fun=0.0)

    monkeypatch.setattr(kriging.optimize, "minimize", minimize)
    for directions in (None, rng.standard_normal((3, 2))):
        shape = kriging.Shape.usual(3, directions)
        kriging.tuned(shape, kriging.Points(u, np.sinh(u)), np.sin(u[:, :2]), 1)
    assert max(errors) < 1e-4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_samples": 100}, "Leave out n_samples"),
        ({"max_simulations": 20}, "take 32 simulations"),
        ({"emulate": False, "reuse": {"x": [0.0]}}, "Add emulate=True"),
        ({"reuse": {"x": [0.0], "y": [0.0], "z": [1.0]}}, "needs the columns performance"),
        ({"prior": {"x": stats.norm(np.zeros(301))}}, "up to 300 inputs"),
    ],
)
def test_bad_input_is_refused_before_any_simulation(options, message):
    with pytest.raises(ss.InputError, match=message):
        run(simulator := Counted(smooth), **options)
    assert simulator.calls == 0
