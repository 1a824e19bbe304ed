import json
from pathlib import Path

import pytest
from click.testing import CliRunner

import subsim_ray as ss
from subsim_ray.cli.main import main
from tests.support import problem_with, serial


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs") / "my run"
    serial(problem_with(), refine=True, max_simulations=800, run_dir=folder)
    return folder


def invoke(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))


def test_report_goes_to_the_run_folder(run):
    found = json.loads(invoke("report", run, "--title", "Trial 7", "--json").stdout)
    assert found["path"] == str(run / "report.html")
    assert found["verdict"]["grade"] == ss.load(run).verdict.grade
    assert "<h1>Trial 7</h1>" in (run / "report.html").read_text("utf-8")


def test_export_says_that_samples_are_weighted(run):
    outcome = invoke("export", run)
    assert "--table draws" in outcome.stderr
    assert (run / "samples.csv").read_text().startswith("m,weight,distance\n")
    assert "--table draws" not in invoke("export", run, "--table", "draws").stderr


@pytest.mark.parametrize("table", ["samples", "draws", "simulations", "summary", "levels"])
def test_export_counts_its_rows(run, table):
    found = json.loads(invoke("export", run, "--table", table, "--json").stdout)
    assert len(Path(found["path"]).read_text().splitlines()) == found["rows"] + 1


def test_the_ending_chooses_netcdf(run, tmp_path):
    import xarray

    assert invoke("export", run, "-o", tmp_path / "a.nc", "--table", "simulations").exit_code == 0
    with xarray.open_dataset(tmp_path / "a.nc", group="simulations") as stored:
        assert stored.sizes["simulation"] == ss.load(run).n_simulations


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["export", "-o", "a.xlsx"], "ends in .csv or .nc"),
        (["export", "-o", "a.csv", "--format", "netcdf"], "ends in .nc"),
        (["export", "--format", "netcdf", "--table", "levels"], "only written as CSV"),
        (["report", "-o", "manifest.json"], "ends in .html"),
    ],
)
def test_mistakes_exit_with_2(run, arguments, message):
    outcome = invoke(*arguments, run)
    assert outcome.exit_code == 2
    assert message in outcome.stderr


@pytest.mark.parametrize("command", ["report", "export"])
def test_a_folder_without_a_run_exits_with_4(command, tmp_path):
    outcome = invoke(command, tmp_path)
    assert outcome.exit_code == 4
    assert "not a run folder" in outcome.stderr


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("export", "data/rig.csv"),
        ("export", "deck/grid.csv"),
        ("report", "form.html"),
        ("predict", "data/rig.csv"),
    ],
)
def test_no_command_replaces_a_file_of_a_study(run, tmp_path, command, name):
    study, own, other = tmp_path / "study.toml", tmp_path / name, tmp_path / "old.csv"
    study.write_text(
        'prior = {}\nobserved = "data/rig.csv"\ninclude = "*m.html"\nsimulator.files = ["deck"]'
    )
    own.parent.mkdir(exist_ok=True)
    for path in (own, other):
        path.write_text("mine")
    outcome = invoke(command, study if command == "predict" else run, "--output", own)
    assert "is one of the files of" in outcome.stderr and own.read_text() == "mine"
    if command == "export":
        assert invoke(command, run, "--output", other).exit_code == 0
        assert other.read_text() != "mine"
