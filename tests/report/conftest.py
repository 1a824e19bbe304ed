import shutil

import numpy as np
import pytest
from scipy import stats

import subsim_ray as ss

SERIAL = {"backend": "serial", "seed": 1}


@pytest.fixture(scope="session")
def normal_problem():
    """Two parameters of very different sizes, seen through three noisy values."""

    def simulate(params, rng):
        a, b = params["a"], params["b"] / 1000
        return np.array([a, b, a + b]) + 0.3 * rng.standard_normal(3)

    return ss.Problem({"a": stats.norm(), "b": stats.expon(0, 1000)}, simulate, [0.5, 1.0, 1.5])


@pytest.fixture(scope="session")
def plain_result(normal_problem, tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs") / "plain"
    return ss.sample(normal_problem, 500, tolerance=0.7, run_dir=folder, **SERIAL)


@pytest.fixture(scope="session")
def weighted_result(normal_problem):
    return ss.sample(normal_problem, tolerance=0.7, refine=True, max_simulations=2500, **SERIAL)


@pytest.fixture(scope="session")
def awkward_result(tmp_path_factory):
    """Awkward names, wild scales, an integer, a vector, a missing value, and failures."""
    prior = {
        "<script>": stats.uniform(0, 1e-12),
        "=1+1": stats.loguniform(1e-3, 1e9),
        "$x_ $\\bad{$ 弹": stats.uniform(1e9, 1e-3),
        "weight": stats.randint(1, 12),
        "chain": stats.cauchy(),
        "a/b": stats.norm([0, 5]),
    }

    def simulate(params, rng):
        if params["<script>"] > 8e-13:
            raise ss.SimulationFailed("=cmd|<img src=x>\nthe log's tail")
        values = [params["<script>"] * 1e12, np.log10(params["=1+1"]), params["weight"], 0]
        return values + 0.1 * rng.standard_normal(4)

    with pytest.warns(UserWarning, match="missing"):
        problem = ss.Problem(prior, simulate, [0.5, 3, 4, np.nan])
    folder = tmp_path_factory.mktemp("runs") / "<b>run"
    return ss.sample(problem, 100, max_levels=2, run_dir=folder, **SERIAL)


@pytest.fixture
def killed_run(plain_result, tmp_path):
    """A function that gives the folder of a run killed after some stages, with or without more."""

    def cut(stages, journal=True):
        folder = shutil.copytree(plain_result.run_dir, tmp_path / f"killed-{stages}-{journal}")
        (folder / "status.json").unlink()
        for path in sorted((folder / "stages").iterdir())[stages:]:
            path.unlink()
        for path in sorted((folder / "journal").iterdir())[stages + journal :]:
            path.unlink()
        return folder

    return cut
