"""Whether the model can reach the data: by its simulations, or by the residuals of its fit."""

from collections.abc import Iterator

import numpy as np

from subsim_ray.findings.checks import affordable, is_collapsing, summary_names, tolerance_is_error
from subsim_ray.findings.record import Findings
from subsim_ray.method.columns import stride, thinned
from subsim_ray.method.streams import CHECKING, NO_STAGE, stream
from subsim_ray.model.noise import Noise
from subsim_ray.model.types import Floats, Ints
from subsim_ray.stats import outliers, residuals
from subsim_ray.stats.weights import resample
from subsim_ray.store.description import Description

# These are judgements. `benchmarks.diagnosis.checks` measures how often they make checks fire.
_FEWEST_ROWS = 50
_NEAREST_ROWS = 500
_FEATURES, _ROWS_EACH = 24, 10
_ROUNDED = 0.01  # Data may be rounded by this share of the nearest simulations' spread.
_HARMLESS = 0.1  # A gap below this share of the tolerance changes nothing.
_DRAWS = 7
_LEVEL = 0.002  # of each of the three tests of residuals
# With many data, a fault may be certain and yet too small to matter.
_LEAST_SIZE, _LEAST_PATTERN = 1.2, 1.5
# Real series seldom have independent errors. These were set so that the accepted fits to the
# influenza and lynx-hare data get a note, and no warning.
_STRONG_PATTERN, _STRONG_LEVEL = 2.5, 1e-4

_CURES = "Check the units and the order of the data, and whether the prior is too narrow."


def infinitely_far(result: Findings) -> Iterator[str]:
    table = result.run.history.table
    if not table.failed.all() and table.distance.min() == np.inf:
        yield (
            "No simulation has a finite distance, or a likelihood above zero, so nothing leads a "
            "run towards the data. Check the model against the data, and widen the noise, or let "
            "the distance stay finite."
        )


def unreached(result: Findings) -> Iterator[str]:
    """For ABC: the data lie outside what was simulated."""
    table, problem = result.run.history.table, result.run.manifest.problem
    rows = np.flatnonzero(~table.failed)
    if (
        len(rows) < _FEWEST_ROWS
        or 0 <= table.distance.min() < _HARMLESS * result.tolerance < np.inf
    ):
        return
    if tolerance_is_error(result) or is_collapsing(result):
        return  # No solver meets noisy data exactly.
    nearest = _nearest_distinct(result)
    every = stride(table.summary, len(nearest))
    simulated, observed = thinned(table.summary, nearest), problem.observed_summary[::every]
    if len(columns := outliers.out_of_range(simulated, observed)):
        worst = simulated[:, columns[0]]
        how = (
            f"summary {summary_names(problem, every * columns[:1])} (counting from 0) is "
            f"{observed[columns[0]]:.4g}, and the nearest simulations gave {worst.min():.4g} to "
            f"{worst.max():.4g}"
        )
        how += f". {len(columns) - 1:,} more are out of range" * (len(columns) > 1)
    elif len(simulated) >= _FEWEST_ROWS and _is_remote(simulated, observed):
        how = "they lie apart from all the simulations, though no summary alone shows it"
    else:
        return
    yield (
        f"The model does not reach the data: {how}. So the samples are only the least bad fits. "
        f"{_CURES} The simulator must also add the measurement error, unless noise= states it."
    )


def _nearest_distinct(result: Findings) -> Ints:
    """Ties, such as epidemics that all die out, must not crowd out the rest."""
    table, found = result.run.history.table, {}
    for row in np.argsort(table.distance, kind="stable"):
        if not table.failed[row]:
            found[hash(table.summary[row].tobytes())] = row
        if len(found) == affordable(result, _NEAREST_ROWS):
            break
    return np.array(list(found.values()))


def _is_remote(simulated: Floats, observed: Floats) -> bool:
    count = min(_FEATURES, len(simulated) // _ROWS_EACH)
    points = outliers.pooled(np.vstack([simulated, observed]), len(simulated), count)
    return outliers.is_remote(points[:-1], points[-1], _ROUNDED)


def misfit(result: Findings) -> Iterator[str]:
    """Under a built-in noise model: the residuals are not what that noise would leave.

    If the model is right, those at a draw from the posterior are independent and standard normal,
    however many parameters were fitted (Johnson, 2007). The median over several draws then
    passes a level with at most twice its probability.
    """
    for found in _residuals(result):
        yield from _faults(*found)


def mild_pattern(result: Findings) -> Iterator[str]:
    """A note on structure in the residuals that is too slight for a warning."""
    for problem, data, outputs, scores in _residuals(result):
        pattern = _pattern(problem, outputs, scores, _LEAST_PATTERN)
        if pattern.p < _LEVEL and not any(_faults(problem, data, outputs, scores)):
            yield (
                f"Neighbouring residuals are more alike in {data} than the noise model expects, so "
                f"the posterior may be too narrow, by a factor of about {pattern.effect**0.5:.1f}. "
                "Look in the plot of the fit for what the model lacks, or for shared errors."
            )


def _residuals(result: Findings) -> Iterator[tuple[Description, str, Floats, Floats]]:
    """Each experiment that has a built-in noise model, what to call its data, and its `_scores`."""
    start = 0
    for name, problem in result.run.manifest.problem.by_experiment().items():
        columns = slice(start, start := start + len(problem.observed))
        noise = problem.rebuild_noise() if name else result.noise
        if noise is not None and (found := _scores(result, problem, noise, columns)) is not None:
            yield problem, f"the data of {name}" if name else "the data", *found


def _faults(problem: Description, data: str, outputs: Floats, scores: Floats) -> Iterator[str]:
    size = _median([residuals.size_test(row) for row in scores])
    outlier = _median([residuals.outlier_test(row) for row in scores])
    pattern = _pattern(problem, outputs, scores, _STRONG_PATTERN)
    worst = np.argmax(np.median(np.abs(scores), axis=0), keepdims=True)
    others = _median([residuals.size_test(np.delete(row, worst)) for row in scores if row.size > 1])
    lone = outlier.p < _LEVEL and scores.shape[1] > 2 and not _is_large(others)
    if _is_large(size) and not lone:
        how = f"the residuals are {size.effect:.3g} times as large as the noise allows"
        cure = "If the noise is understated, raise it, or make its scale a parameter."
    elif pattern.p < _STRONG_LEVEL:
        how = "the residuals follow a pattern, along the data or with the size of the output"
        cure = (
            "Look in the plot of the fit for what the model lacks, or for errors that are shared."
        )
    elif outlier.p < _LEVEL:
        name = summary_names(problem, worst)
        how = f"value {name} (counting from 0) lies {outlier.effect:.3g} noise sd from the fit"
        cure = "If it is an outlier, mark it as missing, or use StudentT noise."
    else:
        return
    yield (
        f"The model does not fit {data}: {how}. So the posterior may be off, and too narrow. "
        f"{_CURES} {cure} If all that is right, the run has missed the best fit: raise "
        "max_simulations."
    )


def _pattern(problem: Description, outputs: Floats, scores: Floats, least: float) -> residuals.Test:
    """In the order of the data, and in that of the outputs' sizes."""
    shape = problem.observed_shape
    places = np.delete(np.arange(np.prod(shape)), problem.missing)
    orders = [np.arange(len(places))]
    if sum(length > 1 for length in shape) > 1:  # A table is also read down its columns.
        orders.append(np.lexsort(np.unravel_index(places, shape)))
    tests = [
        residuals.pattern_test(row, [*orders, np.argsort(output, kind="stable")], least)
        for output, row in zip(outputs, scores, strict=True)
    ]
    return _median(tests)


def _scores(
    result: Findings, problem: Description, noise: Noise, columns: slice
) -> tuple[Floats, Floats] | None:
    """The outputs at some draws from the posterior, and their residuals as normal scores."""
    rng = stream(result.seed, NO_STAGE, CHECKING)
    fitted, weights = result.fitted
    if not len(weights):
        return None
    layout = result.problem.prior.layout if result.problem else result.layout
    drawn = resample(weights, _DRAWS, rng)
    outputs, observed, scores = fitted[drawn, columns], problem.observed_whole, []
    for output, values in zip(outputs, result.fitted_values[drawn], strict=True):
        if (row := noise.scores(output, observed, layout.params(values), rng)) is None:
            return None
        scores.append(row)
    return outputs, np.array(scores)


def _median(tests: list[residuals.Test]) -> residuals.Test:
    ranked = sorted(tests, key=lambda test: (test.p, -test.effect))
    return ranked[len(tests) // 2] if tests else residuals.Test(1.0, 1.0)


def _is_large(size: residuals.Test) -> bool:
    return size.p < _LEVEL and size.effect > _LEAST_SIZE
