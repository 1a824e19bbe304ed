import math
import shutil
from pathlib import Path

import pytest
from scipy import stats

from subsim_ray.study.loading import load_study

STUDY = Path(__file__).parents[2] / "examples" / "overshoot" / "study.toml"


def exact(peak):
    """The peak falls with the damping ratio R/2 √(C/L), which is lognormal."""
    log = math.log(peak - 1)
    damping = -log / math.hypot(math.pi, log)
    return stats.lognorm(0.05 * math.sqrt(3), scale=0.5).cdf(damping)


def test_the_stated_answer_is_the_closed_form():
    assert f"gives {exact(1.3):.1e}".replace("e-0", "e-") in STUDY.read_text()


def test_ngspice_gives_the_closed_form(need, tmp_path):
    need("ngspice")
    result = load_study(STUDY).run(
        threshold=1.24, n_samples=100, backend="serial", run_dir=tmp_path
    )
    assert result.n_failed == 0 and result.levels
    assert abs(math.log(result.probability / exact(1.24))) < 3.5 * result.log_evidence_se


@pytest.mark.slow
def test_emulation_gives_the_closed_form_from_few_runs(need, ray_cluster, tmp_path):
    need("ngspice")
    result = load_study(STUDY).run(emulate=True, run_dir=tmp_path)
    assert result.reliable and result.n_simulations <= 200
    assert abs(math.log(result.probability / exact(1.3))) < 3.5 * result.cov


@pytest.mark.slow
def test_a_calibrated_beam_is_asked_for_a_failure_probability(need, ray_cluster, tmp_path):
    """Beam theory gives the deflection, which CalculiX's elements match to within 1%."""
    need("ccx")
    folder = shutil.copytree(
        STUDY.parents[1] / "cantilever", tmp_path / "beam", ignore=shutil.ignore_patterns("runs")
    )
    posterior = load_study(folder / "study.toml").run()
    result = load_study(folder / "deflection.toml").run()
    assert result.reliable and result.n_reused and result.n_simulations <= 200
    point = result.design_points[0].params
    assert 4 * point["load"] / (point["E"] * 0.02 * point["depth"] ** 3) == pytest.approx(
        0.01, 0.02
    )
    assert point["E"] == pytest.approx(posterior.mean["E"], abs=2 * posterior.sd["E"])
