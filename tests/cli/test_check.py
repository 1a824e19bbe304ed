import itertools
import json
import warnings

import pytest
from click.testing import CliRunner

from benchmarks.speed.clock import Times, clocked
from subsim_ray.cli.main import main
from subsim_ray.study.loading import load_study
from tests.support import problem_with

PRIOR = '\n[prior]\nk = { distribution = "uniform", low = 1, high = 3 }\n'
DATA = '[observed]\nfile = "data.csv"\ncolumns = ["y"]\n'
DECK = '[simulator]\ncommand = ["cat", "deck"]\ntemplates = ["deck"]\n'
MODEL = """
import os, numpy as np
def simulate(params, rng, scale=1):
    print("chatter")
    return [scale * params["k"], 0]
def seeded(params, rng):
    return [params["k"], rng.random()]
def unseeded(params, rng):
    return [params["k"], int.from_bytes(os.urandom(4), "big")]
def read(folder):
    return np.loadtxt(folder / "deck")[:, 1]
def first(output):
    return output[0]
def broken(params, rng):
    return params["kk"]
"""


@pytest.fixture
def check(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("time.perf_counter", itertools.count(step=0.01).__next__)
    (tmp_path / "deck").write_bytes(b"# \x1b[31m [bold]\n0 {{k}}\n4 10\n")
    (tmp_path / "data.csv").write_text("t,y\n1,4.25\n2,6.5\n")
    (tmp_path / "model.py").write_text(MODEL)

    def run(study, *flags, code=0):
        (tmp_path / "study.toml").write_text(study + PRIOR)
        result = CliRunner().invoke(main, ["check", *flags], catch_exceptions=False)
        assert result.exit_code == code, result.output
        return json.loads(result.stdout) if "--json" in flags else result.output

    return run


def test_it_shows_deck_values_time_and_cost(check, tmp_path):
    table = '[simulator.output]\ntimes = "t"\n[sample]\nmax_simulations = 2000\n'
    text = check(DECK + table + DATA, "--workers", "8")
    rows = [line.split() for line in text.splitlines()]
    assert [">", "2", "0", "2.0"] in rows and "[bold]" in text and "\x1b" not in text
    assert ["1", "4.25", "4"] in [row[:3] for row in rows]
    for part in ("ms for a simulation", "2,000 simulations (the budget)", "on 8 workers"):
        assert part in text
    assert not (tmp_path / "runs").exists()


def test_json_and_the_arithmetic_of_the_cost(check):
    options = "[sample]\nn_samples = 100\nmax_levels = 2\n"
    study = 'simulator = "model.py:simulate"\n' + options + DATA
    found = check(study, "--json", "--runs", "2", "--workers", "50")
    cost = found["cost"]
    assert found["ok"] and len(found["trials"]) == 2 and found["trials"][0]["values"] == [2, 0]
    assert cost["simulations"] == [260, 260] and cost["workers"] == 20
    # Two waves of draws and two levels of four moves, each with the wait for its slowest.
    assert 2 + 2 * 4 < cost["seconds"][0] / cost["seconds_each"] < 2 * (2 + 2 * 4)


def test_it_advises_parallel_and_foretells_the_time_of_the_real_dispatcher(check):
    options = "[sample]\nrefine = true\nmax_simulations = 3000\ntolerance = 0.002\n"
    study = 'simulator = "model.py:simulate"\n' + options + DATA
    assert "add parallel = 60 under [sample]" in check(study, "--workers", "60")
    assert "parallel" not in check(study, "--workers", "2")
    found = check(study, "--json", "--workers", "60")
    goal = {"refine": True, "max_simulations": 3000, "tolerance": 0.002, "seed": 1}
    times = Times(60, 0.5, planning=0.2)
    for parallel, cost in {1: found["cost"], 60: found["cost_if_parallel"]}.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            wall = clocked(times, 60, problem_with(), parallel=parallel, **goal)[1] / 60
        assert cost["seconds"][0] / cost["seconds_each"] == pytest.approx(wall, rel=0.2)


def test_a_simulator_that_does_not_repeat_under_one_seed_is_told_so(check):
    for name, follows in (("unseeded", False), ("seeded", True), ("simulate", True)):
        found = check(f'simulator = "model.py:{name}"\n' + DATA, "--json")
        assert found["follows_seed"] is follows
        assert any("with the same seed" in each for each in found["warnings"]) is not follows


@pytest.mark.parametrize(
    ("argv", "message"),
    [
        ('["no-such-solver", "{{k}}"]', "not found on the PATH"),
        ('["touch", "RAN", "{{k}}", "{{K2}}"]', "no parameter 'K2'"),
        ('["touch", "RAN"]', "Unused parameter: k"),
    ],
)
def test_mistakes_are_reported_before_any_run(check, tmp_path, argv, message):
    argv = argv.replace("RAN", str(tmp_path / "ran"))
    assert message in check(f"[simulator]\ncommand = {argv}\n{DATA}", code=2)
    assert not (tmp_path / "ran").exists()


def test_failed_trials_keep_their_files(check, tmp_path):
    text = check(DECK + DATA, code=3)
    assert "Read 4 values, but expected 2" in text and "No trial succeeded" in text
    assert text.count("End of stdout") == 1
    assert b"0 2.0" in (tmp_path / "runs/study.check/trial-1/deck").read_bytes()
    assert "Trial" not in check(DECK + DATA, "--runs", "0")


def test_doubts(check):
    assert "same for different" in check(DECK + "output = { columns = 1 }\n" + DATA)
    some = '[simulator]\ncommand = ["sh", "-c", "echo 1 2; [ $0 = 2.0 ]", "{{k}}"]\n'
    assert "2 of 3 trials failed" in check(some + DATA)


def test_a_python_error_comes_with_its_traceback(check):
    text = check('simulator = "model.py:broken"\n' + DATA, code=3)
    assert "KeyError: 'kk'" in text and 'return params["kk"]' in text


def test_a_failure_probability(check):
    study = 'summary = "model.py:first"\n' + DECK + "output = { columns = 2 }\n"
    text = check(study + "[failure_probability]\nthreshold = 2.9\n")
    assert "The threshold is 2.9" in text and "observed" not in text


def test_a_noise_model(check):
    noise = '[noise]\nmodel = "gaussian"\nsd = 1\n[sample]\nmax_simulations = 9000\n'
    text = check(DECK + 'output = { times = "t" }\n' + DATA + noise)
    row = next(line for line in text.splitlines() if line.startswith("log likelihood"))
    assert float(row.split()[2]) == pytest.approx(-1.837877 - (0.25**2 + 0.5**2) / 2, abs=1e-3)
    assert "9,000 simulations (the budget)" in text


@pytest.mark.parametrize(
    ("simulator", "values", "files"),
    [
        (DECK + 'output = { function = "model.py:read" }', [2, 10], {"deck", "model.py"}),
        (
            DECK + "output = [{ pattern = '^4 (\\S+)' }, { rows = 1, columns = 2 }]",
            [10, 2],
            {"deck"},
        ),
        (
            '[simulator]\ncommand = ["cp", "in", "out.json"]\ntemplates = { in = "sub/in" }\n'
            'output = "out.json"\nfiles = "sub"\ntimeout = "2 h"\nenv = { N = 4 }',
            [2, 7],
            {"in", "sub"},
        ),
        (
            '[simulator]\npython = "model.py:simulate"\nkwargs = { scale = 3 }\ntimeout = 100',
            [6, 0],
            {"model.py"},
        ),
    ],
)
def test_forms_of_the_simulator_table(check, tmp_path, simulator, values, files):
    (tmp_path / "deck").write_text("0 {{k}}\n4 10\n")
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub/in").write_text("[{{k}}, 7]")
    assert check(f"{simulator}\n{DATA}", "--json", "--runs", "1")["trials"][0]["values"] == values
    assert {path.name for path in load_study(tmp_path).paths()} >= files


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ('command = "ccx -i beam"', "give a list"),
        ("timeout = 5", "exactly one of"),
        ('command = ["a"]\npython = "b.py:c"', "not python and command"),
        ('command = ["a"]\ntemplate = "deck"', "templates"),
        ('command = ["a"]\noutput = { colums = 1 }', "columns"),
        ('command = ["a"]\nresponses = 2', "takes no responses"),
        ('command = ["a"]\noutput = { pattern = "x", columns = 1 }', "reader takes no"),
        ('command = ["a"]\noutput = { reader = "regex" }', "needs the key pattern"),
        ('command = ["a"]\noutput = { times = "time" }', "time"),
        ('command = ["a"]\ntemplates = ["absent"]', "Cannot read the template"),
        ('dakota = ["a"]', "needs responses"),
        ('pest = ["a"]', "templates and instructions"),
    ],
)
def test_mistakes_in_the_simulator_table(check, table, message):
    assert message in check(f"[simulator]\n{table}\n{DATA}", code=2)


NOISE = '[noise]\nmodel = "gaussian"\nsd = 1\n'
SOLVER = DECK + 'output = { times = "t" }\n' + DATA


def test_a_deterministic_solver_is_noticed_and_emulation_is_priced(check):
    text = check(SOLVER)
    assert "looks deterministic" in text and "Add a [noise] table, and emulate = true" in text
    found = check(SOLVER + NOISE, "--json")
    assert found["deterministic"] and not found["warnings"] and len(found["trials"]) == 3
    assert found["cost_if_emulated"]["simulations"][1] < found["cost"]["simulations"][0]
    emulated = check(SOLVER + NOISE + "[sample]\nemulate = true\n", "--json")
    assert emulated["cost"]["simulations"] == found["cost_if_emulated"]["simulations"]
    assert emulated["cost_if_emulated"] is None
    assert "Add a table [noise]" in check(SOLVER + "[sample]\nemulate = true\n")


def test_a_random_solver_is_noticed_and_few_counts_prove_nothing(check):
    seeded = '[simulator]\ncommand = ["echo", "{{k}}", "{{seed}}"]\n' + DATA
    found = check(seeded, "--json")
    assert not found["deterministic"] and found["cost_if_emulated"]["simulations"] == [1000, 1000]
    assert "learn the likelihood from their raw output" in check(seeded)
    for_abc = check(seeded + "[sample]\nmax_simulations = 30000\n", "--json")
    assert for_abc["cost_if_emulated"]["simulations"] == [1000, 1000]
    learning = check(seeded + "[sample]\nemulate = true\nmax_simulations = 400\n", "--json")
    assert learning["cost"]["simulations"] == [400, 400] and learning["cost_if_emulated"] is None
    assert not any("random" in warning for warning in found["warnings"])
    assert "The simulator is random" in check(seeded + NOISE)
    counts = '[simulator]\ncommand = ["echo", "{{k:.0f}}", "0"]\n' + DATA
    assert check(counts, "--json")["deterministic"] is None
