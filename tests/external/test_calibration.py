"""Whole calibrations through each kind of wrapper, and wrappers in Ray's workers."""

import json
import os
import shutil
import signal

import numpy as np
import pytest
from scipy import stats

import subsim_ray as ss
from subsim_ray.external import Command, PythonSimulator
from subsim_ray.model.errors import SimulatorUnavailable
from subsim_ray.study.loading import load_study
from tests.waiting import wait_for

STUDY = """
observed = [1.0, 1.6, 2.0]
[prior]
a = { distribution = "uniform", low = 0, high = 2 }
b = { distribution = "uniform", low = -1, high = 2 }
[sample]
n_samples = 50
max_levels = 2
seed = 3
[simulator]
"""
PRINT = 'printf "start %.17g\\nrest %.17g, %.17g\\n", a, a + b, a + 2 * b'


def line(params, rng):
    return params["a"] + params["b"] * np.arange(3)


def study(here, simulator):
    (here / "study.toml").write_text(STUDY + simulator)
    return load_study(here)


@pytest.fixture
def wrappers(here, script, bridge):
    (here / "in.tpl").write_text(f"ptf ~\n~{'A':24}~ ~{'B':24}~\n")
    (here / "out.ins").write_text("pif @\n@start@ !y0!\nl1 w !y1! !y2!\n")
    script(f"awk '{{a = $1; b = $2; {PRINT}}}' model.in > model.out", "model")
    results = 'END {a = v["a"]; b = v["b"]; printf "%.17g y0\\n%.17g\\n%.17g", a, a + b, a + 2 * b}'
    script(f"awk '{{v[$2] = $1}} {results}' $1 > $2", "standard")
    script(f"awk '{{v[$2] = $4}} {results}' $1 > $2", "aprepro")
    return {
        "umbridge": f'umbridge = "{bridge.url}"',
        "dakota": 'dakota = ["standard"]\nresponses = 3',
        "aprepro": 'dakota = ["aprepro"]\nresponses = ["y0", "y1", "y2"]\nformat = "aprepro"',
        "pest": 'pest = ["./model"]\ntemplates = {"model.in" = "in.tpl"}\n'
        'instructions = {"model.out" = "out.ins"}',
    }


@pytest.mark.slow
@pytest.mark.parametrize("form", ["umbridge", "dakota", "aprepro", "pest"])
def test_a_wrapped_model_gives_the_posterior_of_the_model_itself(ray_cluster, here, wrappers, form):
    stated = study(here, wrappers[form])
    for path in stated.paths():  # The workers must not need the study's folder.
        path.unlink()
    wrapped = stated.run(backend="serial" if form == "aprepro" else "ray")
    problem = ss.Problem(stated.prior, line, stated.problem.observed)
    direct = ss.sample(problem, **stated.options, backend="serial")
    assert wrapped.n_failed == 0 and wrapped.n_simulations == direct.n_simulations > 100
    assert wrapped.log_evidence == pytest.approx(direct.log_evidence, abs=1e-12)
    for name in "ab":
        np.testing.assert_allclose(wrapped.samples[name], direct.samples[name], atol=1e-12)


@pytest.mark.slow
def test_a_random_program_has_its_likelihood_learned_from_a_study_file(ray_cluster, here):
    draws = "BEGIN { srand(seed); for (i = 0; i < 12; i++) print -log(1 - rand()) / rate }"
    (here / "waits.awk").write_text(draws)
    (here / "study.toml").write_text(
        """
        [simulator]
        command = ["awk", "-v", "rate={{rate}}", "-v", "seed={{seed}}", "-f", "waits.awk"]
        files = ["waits.awk"]
        [prior]
        rate = { distribution = "exponential", mean = 1 }
        [observed]
        values = [0.2, 0.9, 0.1, 0.4, 1.3, 0.05, 0.6, 0.3, 0.7, 0.25, 1.0, 0.2]
        [sample]
        emulate = true
        max_simulations = 300
        seed = 1
        """
    )
    result, exact = load_study(here / "study.toml").run(), stats.gamma(13, scale=1 / 7)
    assert abs(result.mean["rate"] - exact.mean()) < 0.4 * exact.std()
    assert 0.85 < result.sd["rate"] / exact.std() < 1.35
    assert not any(worker.endswith(f":{os.getpid()}") for worker in result.simulations["worker"])


def test_half_a_table_is_a_counted_failure_and_few_are_kept(here, script):
    script("awk -v a=$1 -v b=$2 'BEGIN {print a, a + b; if (a < 0.8) print a + 2 * b}'")
    stated = study(here, 'command = ["./solver.sh", "{{a}}", "{{b}}"]\nscratch = "scratch"')
    result = stated.run(backend="serial")
    assert result.n_failed > 25 and result.samples["a"].max() < 0.8
    kept = sorted((stated.run_dir / "failures").iterdir())
    assert len(kept) == 20
    assert "Read 2 values, but expected 3" in (kept[0] / "failure.txt").read_text()
    a = json.loads((kept[0] / "parameters.json").read_text())["a"]
    assert float((kept[0] / "command.txt").read_text().split()[1]) == a
    assert float((kept[0] / "stdout.txt").read_text().split()[0]) == pytest.approx(a, rel=1e-5)
    assert not list(here.glob("scratch/*/*"))


def test_a_run_stopped_by_a_missing_program_resumes_with_no_failure(here, script, pids):
    gone = f"[ $(wc -l < {pids.path}) = 70 ] && exec no-such-solver"
    script(f"echo $$ >> {pids.path}; {gone}; echo $1 $2 $1")
    stated = study(here, 'command = ["./solver.sh", "{{a}}", "{{b}}"]')
    with pytest.raises(SimulatorUnavailable, match="no-such-solver"):
        stated.run(backend="serial", on_failure="reject")
    result = stated.run(backend="serial")
    assert result.n_failed == 0 and len(pids.all()) == result.n_simulations + 1


@pytest.mark.slow
def test_a_python_simulator_with_a_time_limit_on_ray(ray_cluster):
    def noisy(params, rng):
        while params["a"] > 1.9:
            np.random.normal()
        return line(params, rng) + np.random.normal(size=3) + rng.normal(size=3)

    def refusing(params, rng):
        return np.nan if params["a"] > 1.9 else noisy(params, rng)

    class Limited(PythonSimulator):
        def __call__(self, params, rng):
            self._timeout = 0.2 if params["a"] > 1.9 else 600  # Only a hang may run out of time.
            return super().__call__(params, rng)

    prior = {"a": stats.uniform(0, 2), "b": stats.uniform(-1, 3)}
    options = {"n_samples": 30, "max_levels": 1, "seed": 1}
    limited = ss.sample(ss.Problem(prior, Limited(noisy, timeout=600), [1, 2, 3]), **options)
    direct = ss.sample(ss.Problem(prior, refusing, [1, 2, 3]), **options, backend="serial")
    assert limited.n_failed == direct.n_failed > 0
    np.testing.assert_array_equal(limited.distances, direct.distances)


@pytest.mark.parametrize(
    ("example", "program", "truth", "precision"),
    [
        ("circuit", "ngspice", {"R": 20, "L": 0.01, "sigma": 0.02}, {"R": 0.05, "L": 0.01}),
        ("cantilever", "ccx", {"E": 2.1e11, "depth": 0.03}, {"E": 0.02, "depth": 0.02}),
        ("two_experiments", "ngspice", {"R": 20, "L": 0.01, "C": 1e-6}, {"L": 0.03, "C": 0.03}),
    ],
)
def test_the_examples_recover_their_parameters(
    ray_cluster, need, examples, here, example, program, truth, precision
):
    need(program)
    shutil.copytree(examples / example, here / example, ignore=shutil.ignore_patterns("runs"))
    result = load_study(here / example).run(backend="ray" if program == "ccx" else "serial")
    assert result.n_failed == 0 and result.verdict.grade == "sound"
    for name, value in truth.items():
        mean = np.average(result.samples[name], weights=result.weights)
        sd = np.sqrt(np.average((result.samples[name] - mean) ** 2, weights=result.weights))
        assert abs(mean - value) < 4 * sd < 4 * precision.get(name, 0.3) * value


@pytest.mark.slow
@pytest.mark.parametrize("how", ["kill", "cancel"])
def test_the_end_of_a_ray_worker_ends_the_tree(ray_cluster, stubborn, pids, how):
    import ray

    command, path = Command([stubborn]), pids.path.with_name("worker")

    @ray.remote(max_retries=0)
    def simulate():
        path.write_text(str(os.getpid()))
        return command({}, np.random.default_rng())

    task = simulate.remote()
    wait_for(lambda: len(pids.all()) == 3)
    if how == "kill":
        os.kill(int(path.read_text()), signal.SIGKILL)
    else:
        ray.cancel(task)
    wait_for(lambda: not pids.alive())
    assert len(pids.all()) == 3
