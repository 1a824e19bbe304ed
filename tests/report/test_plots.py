import io
import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import subsim_ray as ss

FOR_ANY_RUN = [
    "levels",
    "marginals",
    "intervals",
    "fit",
    "tolerances",
    "efficiency",
    "traces",
    "failures",
    "workers",
]


def drawn(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return figure


def line(axes, index=0):
    return axes.lines[index].get_xydata().T


@pytest.mark.filterwarnings("error", "ignore:Glyph", "ignore::subsim_ray.ResultWarning")
@pytest.mark.parametrize("name", FOR_ANY_RUN)
def test_awkward_runs_are_drawn_without_a_warning_or_a_changed_setting(awkward_result, name):
    before = matplotlib.rcParams.copy()
    figure = drawn(getattr(ss.plots, name)(awkward_result))
    assert figure.axes or name == "traces"
    assert dict.__eq__(before, matplotlib.rcParams)


@pytest.mark.parametrize("name", FOR_ANY_RUN)
def test_a_run_without_simulations_gives_a_figure_that_says_so(killed_run, name):
    figure = getattr(ss.plots, name)(ss.load(killed_run(0, journal=False)))
    assert not figure.axes
    assert figure.texts[0].get_text()


def test_the_histogram_honours_weights_and_the_prior_is_on_its_scale(weighted_result):
    result = weighted_result
    axes = ss.plots.marginals(result, "a").axes[0]
    heights, edges, _ = axes.patches[0].get_data()
    length = np.ptp(axes.get_xlim())
    mass = heights * np.diff(edges) / length
    assert mass == pytest.approx(
        np.histogram(result.samples["a"], edges, weights=result.weights)[0]
    )
    assert mass != pytest.approx(np.histogram(result.samples["a"], edges)[0] / len(result.weights))
    x, y = line(axes)
    assert y / length == pytest.approx(stats.norm.pdf(x), rel=1e-3)
    row = result.summary()["a"]
    assert line(axes, 1)[0] == pytest.approx([row["2.5%"], row["97.5%"]])


def test_no_bin_reaches_past_a_bound_of_the_prior():
    problem = ss.Problem({"k": stats.expon()}, lambda p, rng: p["k"] + rng.normal(0, 0.1), 0.0)
    result = ss.sample(problem, 200, max_levels=1, backend="serial", seed=1)
    assert ss.plots.marginals(result).axes[0].patches[0].get_data().edges[0] >= 0
    strips = drawn(ss.plots.levels(result)).axes[0]
    assert [label.get_text() for label in strips.get_yticklabels()] == ["prior", "level 1"]


def test_scales_suit_their_parameters(awkward_result):
    tiny, decades, whole = ss.plots.marginals(awkward_result, ["<script>", "=1+1", "weight"]).axes
    assert tiny.get_xlabel() == "<script>"
    assert tiny.get_xlim()[1] < 2e-12
    assert decades.get_xscale() == "log"
    assert set(whole.patches[0].get_data().edges % 1) == {0.5}


def test_each_level_is_drawn_inside_the_prior(plain_result):
    axes = ss.plots.levels(plain_result).axes[0]
    assert len(axes.lines) == len(plain_result.levels) + 1
    assert set(line(axes, -1)[0]) == set(plain_result.samples["a"])
    assert line(axes, -1)[0].std() < line(axes, 0)[0].std() / 2


def test_progress_is_that_of_the_levels(plain_result):
    levels = plain_result.levels
    tolerance, evidence = ss.plots.tolerances(plain_result).axes
    assert line(tolerance)[1] == pytest.approx([level.tolerance for level in levels])
    assert line(evidence)[1] == pytest.approx([level.probability for level in levels])
    accepted, ess = ss.plots.efficiency(plain_result).axes
    assert line(accepted)[1] == pytest.approx([level.acceptance_rate for level in levels])
    last = plain_result.n_simulations, min(plain_result.ess.values())
    assert line(ess)[:, -1] == pytest.approx(last)


def test_a_refined_run_has_an_evidence_curve_that_starts_at_its_answer(weighted_result):
    x, y = line(drawn(ss.plots.tolerances(weighted_result)).axes[1], -1)
    assert (x[0], y[0]) == pytest.approx((weighted_result.tolerance, weighted_result.evidence))
    assert y[-1] > y[0]


def test_the_fit_leaves_a_gap_where_the_data_do():
    times = np.arange(10.0)
    observed = np.column_stack([times, 100 - times])
    observed[3, 0] = np.nan

    def simulate(params, rng):
        return np.column_stack([times, 100 - times]) + params["a"]

    with pytest.warns(UserWarning, match="missing"):
        problem = ss.Problem({"a": stats.norm()}, simulate, observed)
    result = ss.sample(problem, 100, max_levels=1, backend="serial", seed=1)
    median = result.summary()["a"]["50%"]
    for axes, column in zip(ss.plots.fit(result).axes, observed.T, strict=True):
        np.testing.assert_array_equal(line(axes)[1], column)
        assert line(axes, 1)[1] == pytest.approx(column[~np.isnan(column)] + median)


def test_failures_are_shown_along_the_parameter_that_causes_them(awkward_result):
    figure = ss.plots.failures(awkward_result)
    (axes,) = [axes for axes in figure.axes[1:] if axes.get_xlabel() == "<script>"]
    shares, edges, _ = axes.patches[0].get_data()
    assert not shares[edges[1:] < 8e-13].any()
    assert shares[edges[:-1] > 8e-13].min() == 1


def test_a_thousand_parameters_show_those_that_moved():
    def simulate(params, rng):
        return params["x"][700] + 0.1 * rng.standard_normal()

    problem = ss.Problem({"x": stats.norm(np.zeros(1000))}, simulate, 2.0)
    result = ss.sample(problem, 200, max_levels=2, backend="serial", seed=1)
    shown = [axes.get_xlabel() for axes in ss.plots.marginals(result).axes]
    assert len(shown) == 12
    assert "x[700]" in shown
    assert line(drawn(ss.plots.intervals(result)).axes[0])[1].argmax() == 700
    with pytest.raises(ss.InputError, match="1 to 12 parameters, and 1,000 were named"):
        ss.plots.levels(result, "x")


def test_busy_time_adds_up_and_pauses_are_cut():
    from subsim_ray.report.plots.timing import busy_shares, without_pauses

    seconds = np.array([10.0, 5.0, 10.0])
    starts, cuts = without_pauses(1e9 + np.array([86400.0, 0, 0]), seconds)
    assert starts.tolist() == [10, 0, 0]
    assert cuts.tolist() == [10]
    busy = busy_shares(starts, seconds, np.array([0, 1, 0]), 20.0)
    assert busy.mean(axis=1) == pytest.approx([1, 0.25])


def test_plots_draw_on_parts_of_the_users_figure(plain_result):
    figure = Figure()
    left, right = figure.subfigures(1, 2)
    ss.plots.levels(plain_result, figure=left)
    ss.plots.marginals(plain_result, figure=right)
    assert len(drawn(figure).axes) == 3
    assert ss.plots.levels(plain_result)._repr_png_().startswith(b"\x89PNG")


def test_mistakes_are_named(plain_result, awkward_result):
    with pytest.raises(ss.InputError, match="Did you mean 'weight'"):
        ss.plots.marginals(awkward_result, ["wieght"])
    with pytest.raises(ss.InputError, match=r"load\(run_dir\), not a str"):
        ss.plots.levels("runs/demo")
    with pytest.raises(ss.InputError, match="must be a matplotlib figure"):
        ss.plots.levels(plain_result, figure=Figure().add_subplot())


def test_only_plots_import_matplotlib_and_none_imports_pyplot(plain_result):
    code = (
        "import sys, subsim_ray as ss\n"
        "result = ss.load(sys.argv[1]); result._repr_html_()\n"
        "assert not {'matplotlib', 'pandas', 'ray'} & set(sys.modules)\n"
        "ss.plots.levels(result)\n"
        "assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code, plain_result.run_dir], check=True)
