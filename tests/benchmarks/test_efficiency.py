import math

import numpy as np
import pytest

from benchmarks.efficiency import beside_peers, trials
from benchmarks.peers.busy import shares
from benchmarks.peers.schedules import SCHEDULES
from benchmarks.problems.abc import CASES, MA2, normal_case


def made_up_runs(stated):
    """Runs of 2,000 calls worth 100 draws, with errors stated at `stated` times the real ones."""
    rng, reference = np.random.default_rng(0), MA2.reference
    error = np.array(reference.sd) / 10
    return [
        {
            "calls": 2000,
            "mean": rng.normal(reference.mean, error),
            "se": stated * error,
            "log_evidence": rng.normal(math.log(reference.evidence), 0.05),
            "log_evidence_se": stated * 0.05,
        }
        for _ in range(1000)
    ]


def test_scores_runs_of_known_worth():
    score = beside_peers.score(made_up_runs(1), MA2)
    assert abs(score.rate - 50) < 4 * score.rate_se
    assert abs(score.evidence.ratio - 1) < 4 * score.evidence.ratio_se
    assert score.evidence.spread == pytest.approx(0.05, rel=0.1)
    assert [score.coverage, score.evidence.coverage] == pytest.approx([0.95, 0.95], abs=0.03)


@pytest.mark.parametrize("stated", [0.5, math.nan])
def test_errors_that_are_too_small_or_missing_do_not_cover(stated):
    score = beside_peers.score(made_up_runs(stated), MA2)
    assert max(score.coverage, score.evidence.coverage) < 0.75


@pytest.mark.parametrize("contender", trials.OURS)
def test_goes_on_after_a_kill_with_the_same_runs(contender, tmp_path, monkeypatch):
    monkeypatch.setattr(trials, "OUT", tmp_path)
    monkeypatch.setitem(CASES, "ma2", normal_case([0.5], 0.5, tolerance=0.5, budget=600))
    trials.extend("ma2", contender, 2)
    path = trials.path_of("ma2", contender)
    whole = path.read_text()
    path.write_text(whole[:-20])
    assert len(trials.read(path)) == 1
    trials.extend("ma2", contender, 2)
    assert path.read_text() == whole
    score = beside_peers.score(trials.read(path), CASES["ma2"])
    assert f"| {contender}" in beside_peers.report("ma2", {contender: score})


def test_every_peer_is_sent_to_the_tolerance_of_the_case():
    for name, case in CASES.items():
        assert tuple(SCHEDULES[name]) == trials.PEERS
        assert {s.tolerances[-1] for s in SCHEDULES[name].values()} == {case.tolerance}


def test_busy_time_ends_when_the_peer_returns():
    log = np.array([[10.0, 12.0], [10.0, 11.0], [11.5, 19.0]])
    found = shares(log, np.array([True, True, False]), returned=12.0, workers=2)
    assert (found["busy"], found["kept"]) == (3.5 / 4, 3 / 4)
