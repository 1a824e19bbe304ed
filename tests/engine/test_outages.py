"""Outages, bad regions, and making failed simulations again."""

import math
import os
import time
import warnings

import pytest
from scipy import stats

import subsim_ray as ss
from tests.support import assert_identical, noisy, problem_with

BUDGET = {"tolerance": 0.05, "max_simulations": 600}
RUNS = {
    "levels": lambda p, **o: ss.sample(p, 100, **BUDGET | o),
    "refined": lambda p, **o: ss.sample(p, refine=True, **BUDGET | {"n_samples": 50} | o),
    "rejection": lambda p, **o: ss.rejection(p, **BUDGET | o),
    "mcmc": lambda p, **o: ss.mcmc(p, 400, n_chains=4, **BUDGET | o),
}


class Licensed:
    """It counts its calls in a file, and another names those that get no licence."""

    def __init__(self, folder, bad_above=math.inf, seconds=0.0):
        self.log, self.rule = str(folder / "calls"), str(folder / "rule")
        self.bad_above, self.seconds = bad_above, seconds
        self.down(0, 0)

    def down(self, start, end=10**9, every=1):
        with open(self.rule, "w") as rule, open(self.log, "w"):  # noqa: PTH123
            rule.write(f"{start} {end} {every}")

    def calls(self):
        return os.stat(self.log).st_size  # noqa: PTH116

    def __call__(self, params, rng):
        with open(self.rule) as rule, open(self.log, "a") as log:  # noqa: PTH123
            refused = self.calls() in range(*map(int, rule.read().split()))
            log.write(".")
        if refused or params["m"] > self.bad_above:
            raise ss.SimulationFailed("no licence" if refused else "diverged")
        time.sleep(self.seconds)
        return noisy(params, rng)


def run(name, solver, folder=None, **options):
    options = {"seed": 1, "backend": "serial", "run_dir": folder and folder / "run"} | options
    return RUNS[name](problem_with(solver), **options)


@pytest.mark.parametrize("bad_above", [math.inf, 0.32])
@pytest.mark.parametrize("start", [60, 97, 215])  # The second begins just before a stage ends.
@pytest.mark.parametrize("name", RUNS)
def test_an_outage_stops_the_run_which_resumes_to_the_unbroken_result(
    name, start, bad_above, tmp_path
):
    solver = Licensed(tmp_path, bad_above)
    whole = run(name, solver)
    solver.down(start)
    with pytest.raises(ss.SimulatorUnavailable, match=r"(?s)in a row.*outage.*no licence"):
        run(name, solver, tmp_path)
    assert solver.calls() < start + 60
    solver.down(0)
    with pytest.raises(ss.SimulatorUnavailable, match="outage"):  # Resumed too soon.
        run(name, solver, tmp_path)
    solver.down(0, 0)
    resumed = run(name, solver, tmp_path)
    assert_identical(resumed, whole)
    assert resumed.n_simulations == whole.n_simulations
    assert solver.calls() <= whole.n_simulations - start + 10


@pytest.mark.parametrize("start", [1, 3, 5])
def test_an_outage_after_the_first_few_calls_does_not_eat_the_budget(start, tmp_path):
    solver = Licensed(tmp_path)
    whole = run("refined", solver, n_samples=25)
    solver.down(start)
    with pytest.raises(ss.SimulatorUnavailable, match="outage"):
        run("refined", solver, tmp_path, n_samples=25)
    assert solver.calls() < 70
    solver.down(0, 0)
    assert_identical(run("refined", solver, tmp_path, n_samples=25), whole)


def test_a_journal_that_is_cut_does_not_bring_an_outages_failures_back(tmp_path):
    solver = Licensed(tmp_path)
    whole = run("levels", solver)
    solver.down(60)
    with pytest.raises(ss.SimulatorUnavailable):
        run("levels", solver, tmp_path)
    journal = tmp_path / "run" / "journal" / "000000.log"
    journal.write_bytes(b"".join(journal.read_bytes().splitlines(keepends=True)[:64]))
    solver.down(0, 0)
    assert_identical(run("levels", solver, tmp_path), whole)


def test_an_outage_that_is_over_costs_a_notice_and_nothing_else(tmp_path):
    solver = Licensed(tmp_path)
    whole = run("refined", solver)
    solver.down(300, 308)
    with pytest.warns(ss.InputWarning, match="8 simulations failed in a row.*works now"):
        assert_identical(run("refined", solver), whole)


def test_a_run_that_was_killed_in_an_outage_looks_into_it_on_resuming(tmp_path, monkeypatch):
    def killed(streak, succeeds):
        raise KeyboardInterrupt

    solver = Licensed(tmp_path)
    whole = run("levels", solver)
    solver.down(130)
    with monkeypatch.context() as patch, pytest.raises(ss.Interrupted):
        patch.setattr("subsim_ray.engine.outage.cause_of", killed)
        run("levels", solver, tmp_path)
    solver.down(0, 0)
    with pytest.warns(ss.InputWarning, match="works now"):
        assert_identical(run("levels", solver, tmp_path), whole)


@pytest.mark.parametrize("bad_above", [0.31, -0.2, -0.8])
@pytest.mark.parametrize("name", ["levels", "refined", "rejection"])
def test_a_bad_region_is_no_outage_and_costs_no_call(name, bad_above, tmp_path):
    solver = Licensed(tmp_path, bad_above)
    result = run(name, solver)
    assert result.n_failed > 30 and solver.calls() == result.n_simulations


def test_a_streak_in_a_bad_region_is_tested_and_kept(tmp_path):
    # Beyond level 0, the chains' long steps all leave a narrow strip in which the solver works.
    def strip(params, rng):
        if abs(params["m"]) > 1:
            raise ss.SimulationFailed("diverged")
        return params["m"]

    problem = problem_with(strip, prior={"m": stats.norm(0, 0.3)})
    options = {"seed": 1, "backend": "serial", "max_levels": 1}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("subsim_ray.method.chains.Kernel.propose", lambda self, u, rng: u + 9)
        result = ss.sample(problem, 100, run_dir=tmp_path, **options)
    assert result.n_failed >= 80 and result.run.status.repeated == 0
    assert 3 <= result.run.status.retries <= 12  # Three calls each time that it has doubled.


@pytest.mark.parametrize("name", ["levels", "rejection", "mcmc"])
def test_retry_failed_gives_the_result_of_a_solver_that_never_failed(name, tmp_path):
    solver, budget = Licensed(tmp_path), {"max_simulations": 600 if name == "rejection" else None}
    whole = run(name, solver, **budget)
    solver.down(3, every=7)
    spoilt = run(name, solver, tmp_path, **budget)
    solver.down(0, 0)
    with pytest.warns(ss.InputWarning, match=f"makes {spoilt.n_failed} failed simulations again"):
        mended = run(name, solver, tmp_path, retry_failed=True, **budget)
    assert not mended.n_failed and not list(tmp_path.glob("run/failures/*"))
    assert mended.n_simulations == spoilt.n_simulations - spoilt.n_failed + solver.calls()
    if name != "mcmc":  # It keeps the batches that it drew while hits were rarer.
        assert_identical(mended, whole)
    assert_identical(ss.load(tmp_path / "run"), mended)


def test_retry_failed_keeps_the_rounds_and_refuses_a_budget_that_cannot_pay(tmp_path):
    solver = Licensed(tmp_path)
    solver.down(3, every=3)
    spoilt = run("refined", solver, tmp_path, max_simulations=1500)
    assert spoilt.log_evidence < math.log(0.05) - 4 * spoilt.log_evidence_se
    solver.down(0, 0)
    with pytest.raises(ss.InputError, match=r"Raise max_simulations to [\d,]+ or") as caught:
        run("refined", solver, tmp_path, max_simulations=1500, retry_failed=True)
    assert_identical(ss.load(tmp_path / "run"), spoilt)
    budget = int(str(caught.value).split(" to ")[-1].split()[0].replace(",", ""))
    with pytest.warns(ss.InputWarning, match="no longer fit"):
        mended = run("refined", solver, tmp_path, max_simulations=budget, retry_failed=True)
    assert mended.n_simulations <= budget < 1650 and not mended.n_failed
    assert solver.calls() == mended.n_simulations - spoilt.n_simulations + spoilt.n_failed
    assert abs(mended.log_evidence - math.log(0.05)) < 4 * mended.log_evidence_se


def test_failures_that_come_again_cost_only_themselves(tmp_path):
    solver = Licensed(tmp_path, bad_above=0.33)
    first = run("levels", solver, tmp_path, max_simulations=None)
    solver.down(0, 0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ss.InputWarning)
        again = run("levels", solver, tmp_path, max_simulations=None, retry_failed=True)
    assert_identical(again, first)
    assert solver.calls() == first.n_failed + again.run.status.retries
