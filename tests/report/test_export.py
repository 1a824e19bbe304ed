import csv
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import subsim_ray as ss
from subsim_ray.report.tables import write_csv

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning:arviz")


def read(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


def arviz_summary(data):
    import arviz

    return arviz.summary(data, round_to="none")


@pytest.fixture
def lopsided(weighted_result):
    """Weights that move the mean by most of a standard deviation."""
    result = weighted_result
    weights = result.weights * np.exp(result.samples["a"] / result.sd["a"])
    return replace(result, sampled=replace(result.sampled, weights=weights / weights.sum()))


@pytest.mark.parametrize("which", ["plain_result", "weighted_result", "lopsided"])
def test_arviz_agrees_with_our_summary(which, request, tmp_path):
    import arviz

    result = request.getfixturevalue(which)
    stored = arviz.from_netcdf(result.to_netcdf(tmp_path / "posterior.nc"))
    theirs = arviz_summary(stored)
    assert theirs["mean"].equals(arviz_summary(result.to_arviz())["mean"])
    for name, ours in result.summary().items():
        assert theirs["mean"][name] == pytest.approx(ours["mean"], abs=0.5 * ours["mcse"])
        assert theirs["sd"][name] == pytest.approx(ours["sd"], rel=0.02)
        assert 0.5 < theirs["mcse_mean"][name] / ours["mcse"] < 2
    assert stored.posterior.attrs["log_evidence"] == result.log_evidence


def test_ignoring_those_weights_would_be_caught(lopsided):
    assert abs(lopsided.samples["a"].mean() - lopsided.mean["a"]) > 3 * lopsided.mcse["a"]


def test_the_exact_weights_go_with_the_draws(lopsided):
    exact = lopsided.to_arviz().weighted_samples
    assert float((exact["a"] * exact["weight"]).sum()) == pytest.approx(lopsided.mean["a"])
    draws = lopsided.to_pandas("draws")
    assert list(draws) == ["a", "b", "distance"]
    assert draws["a"].mean() == pytest.approx(lopsided.mean["a"], abs=0.5 * lopsided.mcse["a"])


def test_netcdf_keeps_names_shapes_types_and_every_simulation(awkward_result, tmp_path):
    import arviz

    result = awkward_result
    stored = arviz.from_netcdf(result.to_netcdf(tmp_path / "all.nc", simulations=True))
    posterior, simulations = stored.posterior, stored.simulations
    assert list(posterior.data_vars) == [*list(result.samples)[:4], "chain_", "a_b"]
    assert posterior["a_b"].attrs["long_name"] == "a/b"
    assert posterior["a_b"].shape == (1, 100, 2)
    assert posterior["weight"].dtype.kind == "i"
    assert sorted(posterior["=1+1"].values[0]) == sorted(result.samples["=1+1"])
    assert int(simulations["failed"].sum()) == result.n_failed > 0
    np.testing.assert_array_equal(simulations["chain_"], result.simulations["params"]["chain"])
    np.testing.assert_array_equal(simulations["chain"], result.simulations["chain"])
    np.testing.assert_array_equal(simulations["summary"], result.simulations["summary"])


def test_csv_keeps_every_digit_and_no_formula(awkward_result, tmp_path):
    result = awkward_result
    head, *rows = read(result.to_csv(tmp_path / "new" / "samples.csv"))
    assert head[:2] == ["<script>", "'=1+1"]
    assert head[3:] == ["weight", "chain", "a/b[0]", "a/b[1]", "weight_", "distance"]
    expected = np.column_stack([result.values, result.weights, result.distances])
    np.testing.assert_array_equal(np.array(rows, dtype=float), expected)
    assert rows[0][3].isdigit()

    head, *rows = read(result.to_csv(tmp_path / "simulations.csv", "simulations"))
    assert len(rows) == result.n_simulations
    assert {row[head.index("failure")] for row in rows} == {"", "'=cmd|<img src=x>"}
    assert read(result.to_csv(tmp_path / "summary.csv", "summary"))[2][0] == "'=1+1"


@given(st.text(st.sampled_from("=+-@ \t\r\n,;\"'a1é"), min_size=1, max_size=6))
def test_any_text_stays_text(tmp_path_factory, text):
    columns = {text: np.array([text], dtype=object), "x": np.array([-1.5])}
    rows = read(write_csv(columns, tmp_path_factory.getbasetemp() / "text.csv"))
    assert rows[1][1] == "-1.5"
    for cell in (rows[0][0], rows[1][0]):
        assert cell.replace("'", "") == text.replace("'", "")
        assert not any(part.lstrip().startswith(tuple("=+-@")) for part in cell.split(";"))


def test_data_frames(plain_result, awkward_result):
    frame = awkward_result.to_pandas()
    assert frame["weight"].dtype.kind == "i"
    assert frame["=1+1"].tolist() == awkward_result.samples["=1+1"].tolist()
    assert plain_result.to_pandas("summary").loc["a", "ess"] == plain_result.ess["a"]
    assert plain_result.to_pandas("levels")["tolerance"].iloc[-1] == plain_result.tolerance
    every = plain_result.to_pandas("simulations")
    gaps = every[["summary[0]", "summary[1]", "summary[2]"]] - [0.5, 1.0, 1.5]
    assert np.linalg.norm(gaps, axis=1) == pytest.approx(every["distance"].to_numpy())


@pytest.mark.parametrize("table", ["samples", "draws", "simulations", "levels"])
def test_an_empty_run_gives_headings_alone(killed_run, tmp_path, table):
    result = ss.load(killed_run(0, journal=False))
    assert len(read(result.to_csv(tmp_path / "table.csv", table))) == 1


def test_mistakes_are_named_and_replace_nothing(plain_result, killed_run, tmp_path):
    study = tmp_path / "study.toml"
    study.write_text("mine")
    for write in (plain_result.to_csv, plain_result.to_netcdf, plain_result.report):
        with pytest.raises(ss.InputError, match="ends in"):
            write(study)
    with pytest.raises(ss.InputError, match="Cannot write"):
        plain_result.to_csv(study / "samples.csv")
    assert study.read_text() == "mine"
    with pytest.raises(ss.InputError, match="Did you mean 'simulations'"):
        plain_result.to_pandas("simulation")
    with pytest.raises(ss.InputError, match="no samples yet"):
        ss.load(killed_run(0, journal=False)).to_netcdf(tmp_path / "none.nc")


@pytest.mark.parametrize(
    ("package", "extra", "method"),
    [
        ("pandas", "pandas", "to_pandas"),
        ("arviz", "arviz", "to_arviz"),
        ("h5netcdf", "arviz", "to_netcdf"),
    ],
)
def test_a_missing_extra_gives_its_install_line(
    plain_result, monkeypatch, tmp_path, package, extra, method
):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=rf'pip install "\.\[{extra}\]"'):
        getattr(plain_result, method)(*[tmp_path / "x.nc"] * (method == "to_netcdf"))
