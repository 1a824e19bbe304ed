"""Values are matched by name, gaps reach every container, and what the data lack is set aside."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import subsim_ray as ss
from subsim_ray.model.data.derived import MOST_DERIVED
from subsim_ray.model.data.names import Labelled, Names
from subsim_ray.store.changes import changes
from subsim_ray.store.description import describe

PRIOR = {"s": stats.uniform(1, 1)}
ROWS, COLUMNS = ["w1", "w2", "w3", "w4"], ["head", "flow", "salt"]
DATA, OUTPUT, SD = (
    pd.DataFrame(values, ROWS, COLUMNS)
    for values in np.random.default_rng(0).uniform(1, 2, (3, 4, 3))
)
pytestmark = pytest.mark.filterwarnings("ignore:.*observed values are missing")


def problem_of(observed, simulator=lambda params, rng: 0, **options):
    return ss.Problem(PRIOR, simulator, observed, **options)


def score(output, observed, **options):
    return problem_of(observed, **options).score(output, np.array([1.5]))


def shuffled(frame, rng):
    return frame.iloc[rng.permutation(len(frame)), rng.permutation(frame.shape[1])]


def flat(frame):
    return {f"{row} {column}": x for (row, column), x in frame.stack().items()}


TABLES = {
    "frame": lambda frame: frame,
    "dict of series": lambda frame: dict(frame.items()),
    "dict of dicts": lambda frame: frame.to_dict(),
    "file": lambda f: Labelled(f.to_numpy(), Names(list(f.index)), Names(list(f.columns), True)),
}
VECTORS = {
    "dict": flat,
    "series": lambda frame: pd.Series(flat(frame)),
    "file": lambda frame: Labelled(np.array([*flat(frame).values()]), Names([*flat(frame)])),
}


@pytest.mark.parametrize("forms", [TABLES, VECTORS], ids=["tables", "vectors"])
def test_no_shuffle_of_data_output_or_noise_changes_the_likelihood(forms):
    rng, data = np.random.default_rng(1), DATA.mask(DATA > 1.8).fillna(1.0)
    exact = stats.norm(OUTPUT, SD).logpdf(data).sum()
    for as_data in forms.values():
        for as_output in forms.values():
            for as_sd in forms.values():
                noise = ss.noise.Gaussian(as_sd(shuffled(SD, rng)))
                problem = problem_of(as_data(shuffled(data, rng)), noise=noise)
                found = problem.score(as_output(shuffled(OUTPUT, rng)), np.array([1.5]))
                assert -found.distance == pytest.approx(exact)
                again = problem.log_likelihoods(found.summary[None], np.array([[1.5]]))
                assert again == pytest.approx(exact)
    control = score(shuffled(OUTPUT, rng).to_numpy(), data, noise=ss.noise.Gaussian(SD))
    assert -control.distance != pytest.approx(exact)


@pytest.mark.parametrize(
    ("form", "summary"),
    [
        (TABLES["frame"], lambda frame: np.nancumsum(frame.to_numpy())),
        (VECTORS["series"], lambda series: np.nancumsum(series.to_numpy())),
        (VECTORS["dict"], lambda parts: np.nancumsum(list(parts.values()))),
    ],
)
def test_a_summary_gets_the_order_and_the_gaps_of_the_data(form, summary):
    rng, data = np.random.default_rng(2), DATA.copy()
    data.iloc[1, 1] = np.nan
    exact = np.linalg.norm(np.nancumsum((OUTPUT - data).to_numpy()))
    for _ in range(5):
        output = form(shuffled(OUTPUT.assign(forecast=9.0), rng))
        found = score(output, form(data), summary=summary)
        assert found.distance == pytest.approx(exact)
        assert found.derived.values.tolist() == [9.0] * 4


def test_output_names_are_matched_before_any_simulation():
    def solver(params, rng):
        raise AssertionError

    solver.output_names = ("b", "later", "a")
    problem = problem_of({"A": 1.0, "B": 2.0}, solver)
    found = problem.score(np.array([2.0, 7.0, 4.0]), np.ones(1))
    assert (found.distance, found.derived.labels) == (3, ("later",))
    with pytest.raises(ss.InputError, match="lacks 'c', which the data have, and has 'b', 'later'"):
        problem_of(pd.Series({"a": 1.0, "c": 2.0}), solver)


@pytest.mark.parametrize(
    ("output", "data", "message"),
    [
        ({"a": 1, "c": 2}, {"a": 1, "b": 2}, "lacks 'b'.*has 'c'"),
        (OUTPUT.rename(columns={"salt": "slat"}), DATA, "lacks 'salt'.*has 'slat'"),
        (OUTPUT.rename(index={"w1": "w9"}), DATA, "lacks 'w1'.*has 'w9'"),
        ({"Ab": 1, "aB": 2}, {"ab": 1}, "more than once"),
        (pd.Series([1, 2, 3]), pd.Series([3, 1, 2]).sort_values(), "sort_index"),
    ],
)
@pytest.mark.parametrize("summary", [None, len])
def test_names_that_differ_are_refused(output, data, message, summary):
    with pytest.raises(ss.InputError, match=message):
        score(output, data, summary=summary)


def test_times_match_but_for_rounding_and_may_be_measured_twice():
    output = pd.Series([5.0, 6.0, 7.0], 0.1 * np.arange(1, 4))
    found = score(output, pd.Series([7.0, 5.0, 7.0], [0.3, 0.1, 0.3]))
    assert (found.distance, found.derived.labels) == (0, ("0.2",))


def test_labels_that_name_nothing_are_left_to_position_or_to_the_summary():
    filtered = pd.Series([1.0, 9.0, 2.0])[lambda series: series < 5]
    assert score(pd.Series([1.0, 2.0]), filtered).distance == 0
    events = pd.Series([1, 2, 3], [0.0, 0.4, 0.9]), pd.Series([1, 2], [0.0, 0.7])
    assert score(*events, summary=len).distance == 1
    assert score({1: 5, 2: 3, 3: 1}, {1: 4, 2: 4}, summary=len).distance == 1
    ranked = pd.Series([2.0, 1.0]), pd.Series([1.0, 2.0])
    assert score(*ranked, summary=lambda series: series.sort_values()).distance == 0
    assert score({"y": [1.0]}, {"t": [0.0], "y": [3.0]}, summary=lambda d: d["y"]).distance == 2


@pytest.mark.parametrize(
    ("form", "summary"),
    [
        (lambda y: {"y": y, "site": "A"}, lambda o: np.nanmean(o["y"])),
        (lambda y: {"in": {"y": list(y)}}, lambda o: np.nanmean(o["in"]["y"])),
        (lambda y: (np.zeros(5), y), lambda o: np.nanmean(o[1])),
        (np.ma.masked_invalid, lambda o: o.mean()),
        (pd.Series, lambda o: o.mean()),
        (lambda y: pd.Series(y, dtype="Float64"), lambda o: o.mean()),
        (lambda y: pd.DataFrame({"y": y, "site": "A"}), lambda o: o["y"].mean()),
        (lambda y: np.rec.fromarrays([y], names="y"), lambda o: np.nanmean(o["y"])),
    ],
)
def test_gaps_reach_the_output_in_every_container(form, summary):
    output = form(np.array([4.0, 1000.0, 6.0]))
    assert score(output, form(np.array([1.0, np.nan, 1.0])), summary=summary).distance == 4
    assert summary(output) > 300  # The simulator's own is left as it was.


def test_a_setting_by_key_may_be_a_parameter():
    data, noise = {"a": [1.0, 2.0], "b": 3.0}, ss.noise.Gaussian({"b": "s", "a": 0.5})
    exact = stats.norm(0, [0.5, 0.5, 1.5]).logpdf([1, 2, 3]).sum()
    assert -score({"a": [0, 0], "b": 0}, data, noise=noise).distance == pytest.approx(exact)
    with pytest.raises(ss.InputError, match="The noise's sd lacks 'b'"):
        problem_of(data, noise=ss.noise.Gaussian({"a": 0.5}))


def test_only_numbers_of_a_modest_size_are_derived():
    output = {"y": 1, "field": np.zeros(MOST_DERIVED), "note": "fine", "peak": {"at": [2, 3]}}
    found = score(output, {"y": 1}).derived
    assert (found.labels, found.left_out) == (("peak.at[0]", "peak.at[1]"), ("field",))


def test_the_change_check_sees_names():
    def solver(params, rng):
        return 0

    def changed(old, new, **options):
        found = changes(*(describe(problem_of(data, solver, **options)) for data in (old, new)))
        return [change.part for change in found]

    assert changed({"a": 1, "b": 2}, {"a": 1, "b": 2}) == []
    assert changed({"a": 1, "b": 2}, {"b": 1, "a": 2}) == ["observed data"]
    # Release 0.1.0 knew only an array. Its runs go on if, and only if, their order was right.
    solver.output_names = ("a", "b")
    assert changed([1, 2], pd.Series([1, 2], ["a", "b"])) == []
    assert changed([1, 2], pd.Series([1, 2], ["b", "a"])) != []
