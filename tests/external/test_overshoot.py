import math
from pathlib import Path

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
