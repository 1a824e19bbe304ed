"""Earlier runs are matched by name, checked, and save new ones."""

import json
import shutil
import zipfile
from io import BytesIO

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import subsim_ray as ss
from subsim_ray.api.reuse import earlier_runs
from subsim_ray.cli.main import main
from subsim_ray.jobs.archives import pack_study
from subsim_ray.study.loading import load_study
from tests.linear import DATA, DESIGN, PRIOR, assert_right, emulated, exact, line, problem_with
from tests.support import Counted, assert_identical

GAPS = np.where(np.arange(6) == 2, np.nan, DATA)
ROWS = np.random.default_rng(0).normal(0.5, 0.3, (12, 2))
TABLE = {"b": ROWS[:, 1], "outputs": ROWS @ DESIGN.T, "a": ROWS[:, 0]}

pytestmark = pytest.mark.filterwarnings("ignore:.*observed values are missing")


def drawn(problem, **options):
    """A quick run of another method."""
    return ss.sample(problem, 20, max_levels=0, max_simulations=20, backend="serial", **options)


def taken(reuse, problem=None, **options):
    return earlier_runs(reuse, problem or problem_with(), options)


def assert_of_the_line(runs, problem=None):
    problem = problem or problem_with()
    outputs = [line(problem.prior.layout.params(row), None) for row in runs.values]
    np.testing.assert_allclose(runs.outputs, np.array(outputs)[:, problem.present], atol=1e-12)


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    problem = problem_with(prior=PRIOR | {"sd": stats.lognorm(1)}, noise=ss.noise.Gaussian("sd"))
    return emulated(problem, run_dir=tmp_path_factory.mktemp("reuse") / "first")


def test_other_data_noise_and_prior_cost_few_runs_and_resume_alone(first, tmp_path):
    prior = {"a": stats.norm(0, 2), "b": stats.norm(0, 0.5)}
    problem = problem_with(observed=GAPS + 0.03, prior=prior)
    source, folder = shutil.copytree(first.run_dir, tmp_path / "first"), tmp_path / "second"
    emulated(problem, reuse=source, run_dir=folder, max_time=0)
    shutil.rmtree(source)
    second = emulated(problem, reuse=source, run_dir=folder)
    assert_right(second)
    assert second.verdict.grade == "sound" and second.n_simulations < first.n_simulations / 2
    assert "runs from first" in second.facts()["reused"]
    assert_identical(emulated(problem, run_dir=folder), second)
    with pytest.raises(ss.InputError, match=r"only when a run begins.*began with first"):
        emulated(problem, reuse=TABLE, run_dir=folder)
    # What it reused is handed on, and counts once.
    alone, both = taken(folder, problem), taken([folder, first], problem)
    assert_of_the_line(alone, problem)
    assert len(both.values) == pytest.approx(len(alone.values), rel=0.1)
    assert len(alone.values) > second.n_simulations + first.n_simulations / 2


def test_an_exact_run_learns_from_them_or_says_that_it_did_not(first):
    options = {"reuse": first, "seed": 1, "backend": "serial"}
    problem = problem_with(observed=DESIGN @ [0.55, 0.45], noise=ss.noise.Gaussian(0.02))
    result = ss.sample(problem, max_simulations=500, **options)
    mean, sd, _ = exact(problem, 0.02)
    assert np.all(np.abs(result.moments.mean - mean) < 4 * result.moments.error)
    assert np.all(result.moments.error < 0.1 * sd) and result.n_reused > 50
    with pytest.warns(ss.InputWarning, match="were not used"):
        ss.sample(problem_with(noise=ss.noise.Gaussian(3)), max_simulations=500, **options)
    with pytest.raises(ss.InputError, match="goes by levels"):
        ss.sample(problem, 100, **options)
    with pytest.raises(ss.InputError, match="its noise model"):
        ss.sample(problem_with(noise=None), **options)


def test_parameters_are_matched_by_name():
    earlier = ss.rejection(problem_with(noise=None), 5, max_simulations=20, backend="serial")
    prior = {"sd": stats.lognorm(1), "b": PRIOR["b"], "a": PRIOR["a"]}
    problem = problem_with(prior=prior, noise=ss.noise.Gaussian("sd"))
    runs = taken(earlier, problem)
    assert len(runs.values) == 20 and np.isnan(runs.values[:, 0]).all()
    assert_of_the_line(runs, problem)
    with pytest.raises(ss.InputError, match="no values of c, which the simulator needs"):
        taken(earlier, problem_with(prior=PRIOR | {"c": stats.norm()}))
    with pytest.warns(ss.InputWarning, match="had sd, which this prior lacks"):
        taken(drawn(problem))


def test_constants_and_ties_count_as_values():
    fixed, tied = ({"a": PRIOR["a"], "b": b} for b in (0.4, ss.Tied("a", 2)))
    for prior in (fixed, tied):
        earlier = drawn(problem_with(prior=prior))
        assert_of_the_line(taken(earlier))
        assert len(taken(earlier, problem_with(prior=prior)).values) == 20
        with pytest.raises(ss.InputError, match="None of its runs has b as this prior fixes"):
            taken(earlier, problem_with(prior=fixed | {"b": 0.5}))
    earlier = drawn(problem_with(prior=fixed | {"b": lambda params: 2 * params["a"]}))
    wider = {"a": stats.norm(0, 2), "b": earlier.problem.prior["b"]}
    assert len(taken(earlier, problem_with(prior=wider)).values) == 20
    with pytest.raises(ss.InputError, match="another prior of 'b'"):
        taken(earlier, problem_with(prior=fixed | {"b": lambda params: 3 * params["a"]}))


def test_another_simulator_or_summary_is_refused_unless_vouched_for(first):
    simulator = Counted(lambda params, rng: line(params, rng))
    with pytest.raises(ss.InputError, match=r"another simulator.*allow_changed_simulator=True"):
        emulated(problem_with(simulator), reuse=first)
    assert simulator.calls == 0
    with pytest.raises(ss.InputError, match="another summary"):
        taken(first, problem_with(summary=np.cumsum))
    found = emulated(
        problem_with(simulator), reuse=first, allow_changed_simulator=True, max_simulations=3
    )
    assert "vouched for a changed simulator" in found.facts()["reused"]
    with pytest.raises(ss.InputError, match="run of predict"):
        taken(ss.predict(first, 2, backend="serial"))


def test_places_that_were_missing_need_the_raw_outputs(tmp_path):
    with pytest.raises(ss.InputError, match=r"missing at 2 .*keep_outputs"):
        taken(drawn(problem_with(observed=GAPS)))
    kept = drawn(problem_with(observed=GAPS), keep_outputs=True, run_dir=tmp_path)
    assert_of_the_line(taken(kept))
    summed = taken(kept, problem_with(summary=np.cumsum))
    np.testing.assert_allclose(summed.outputs, taken(kept).outputs.cumsum(axis=1))


def test_every_form_of_table_gives_the_same_runs(tmp_path):
    numbered = {f"output[{i}]": TABLE["outputs"][:, i] for i in (3, 0, 5, 1, 4, 2)}
    frame = pd.DataFrame({"note": "x", **numbered, "b": TABLE["b"], "a": TABLE["a"]})
    frame.to_csv(tmp_path / "named.csv")
    plain = pd.DataFrame(TABLE["outputs"], columns=list("uvwxyz")).assign(
        a=ROWS[:, 0], b=ROWS[:, 1]
    )
    plain.to_csv(tmp_path / "plain.csv", sep=";", decimal=",", index=False)
    problem = problem_with(observed=GAPS)
    for table in (TABLE, frame, plain, tmp_path / "named.csv", str(tmp_path / "plain.csv")):
        runs = taken(table, problem)
        np.testing.assert_array_equal(runs.values, ROWS)
        assert_of_the_line(runs, problem)
    for data in (dict(zip("zyxwvu", DATA, strict=True)), pd.Series(DATA, list("zyxwvu"))):
        runs = taken(plain, problem_with(observed=data))
        np.testing.assert_array_equal(runs.outputs, TABLE["outputs"][:, ::-1])


def test_our_own_export_is_a_table_with_its_failures(tmp_path):
    def failing(params, rng):
        return line(params, rng) if params["a"] < 0.5 else np.nan

    problem = problem_with(failing, GAPS)
    earlier = drawn(problem, seed=1)
    direct = taken(earlier, problem)
    assert np.isnan(direct.outputs).any(axis=1).sum() == earlier.n_failed > 0
    file = earlier.to_csv(tmp_path / "runs.csv", "simulations")
    for table in (file, earlier.to_pandas("simulations")):
        np.testing.assert_array_equal(taken(table, problem).values, direct.values)
        np.testing.assert_array_equal(taken(table, problem).outputs, direct.outputs)
    with pytest.raises(ss.InputError, match=r"summary\[2\], which it lacks"):
        taken(file)


@pytest.mark.parametrize(
    ("reuse", "message"),
    [
        ("no-such-folder", "Cannot reuse no-such-folder. There is no such"),
        (3, "was given a int"),
        ({}, "no values of a, b"),
        ({"a": ROWS[:, 0], "outputs": TABLE["outputs"]}, "no values of b"),
        (TABLE | {"a": ROWS[:5, 0]}, "from 5 to 12 rows"),
        (TABLE | {"a": ROWS[:, 0] * np.nan}, "Run 1 has no value of a"),
        (TABLE | {"a": ["x"] * 12}, "must hold numbers"),
        (TABLE | {"a[0]": ROWS[:, 0]}, "no place"),
        (TABLE | {"outputs": ROWS}, "the data call for"),
        (TABLE | {"outputs": TABLE["outputs"] * np.nan}, "no simulation that succeeded"),
        ({"a": ROWS[:, 0], "b": ROWS[:, 1], "y": ROWS[:, 0]}, "1 columns besides"),
    ],
)
def test_a_bad_table_is_refused(reuse, message):
    with pytest.raises(ss.InputError, match=message):
        taken(reuse)


def test_a_table_of_another_simulator_is_found_out_in_the_first_round():
    simulator = Counted(line)
    with pytest.raises(ss.InputError, match="made again and gave another output"):
        emulated(problem_with(simulator), reuse=TABLE | {"outputs": TABLE["outputs"] + 0.2})
    assert simulator.calls < 30


def test_the_study_key_and_the_flag(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*words, study="tea"):
        found = CliRunner().invoke(main, ["run", study, "--json", *words])
        assert found.exit_code == 0, found.output
        return json.loads(found.stdout)

    CliRunner().invoke(main, ["init", "tea", "--simulator", "program"])
    quick = ["--backend", "serial", "--max-simulations", "8"]
    assert run(*quick)["n_reused"] == 0
    assert run(*quick, "--run-dir", "second", "--reuse", "tea/runs/study")["n_reused"] > 5
    study = tmp_path / "tea" / "study.toml"
    study.write_text(study.read_text() + 'reuse = ["runs/study", "../second"]\n')
    # As it would reach a cluster.
    parcel = pack_study(study, {}, load_study(study).paths(), ())
    zipfile.ZipFile(BytesIO(parcel.archive)).extractall("sent")
    shutil.rmtree("second")
    assert run(*quick, "--run-dir", "third", study="sent/study-files/tea")["n_reused"] > 10
