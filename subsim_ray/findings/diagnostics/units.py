"""Summaries that tell about the parameters, and that the distance ignores for their units."""

from collections.abc import Iterator

import numpy as np

from subsim_ray.findings.checks import nearest_rows, parameter_names, summary_names
from subsim_ray.findings.record import Findings
from subsim_ray.method.columns import stride, thinned
from subsim_ray.model.distances import DISTANCES
from subsim_ray.model.types import Floats, Ints
from subsim_ray.stats.outliers import pooled

# These are judgements. `benchmarks.diagnosis.checks` measures how often they make checks fire.
_LIGHT = 0.01  # of the usual summary's part in the squared distance: a tenth of its size
_LIGHT_IN_ALL = 0.05
_ROWS, _TOPPED_UP, _FEWEST_ROWS, _ROWS_EACH = 600, 80, 30, 8
_FEATURES = 10
_OPEN = 0.25  # The share of a parameter's variance that the heavy summaries must leave,
_LEFT = 0.3  # and the share of that which the light ones may leave in turn.
_MOST_PARAMETERS = 100


def ignored_summaries(result: Findings) -> Iterator[str]:
    """Within the tolerance, summaries with no weight predict what those with weight do not."""
    problem, table = result.run.manifest.problem, result.run.history.table
    if problem.distance not in DISTANCES or len(problem.observed) < 2:
        return
    if len(rows := nearest_rows(result, _TOPPED_UP, _ROWS)) < _FEWEST_ROWS:
        return
    summaries, every = thinned(table.summary, rows), stride(table.summary, len(rows))
    gaps = summaries - problem.observed_summary[::every]
    # What is the same in every simulation ranks none above another.
    parts = ((gaps / max(np.abs(gaps).max(), 1e-300)) ** 2).std(axis=0)
    if not parts.any():
        return
    parts /= parts.sum()
    is_light = parts < _LIGHT * (parts @ parts)
    heavy = np.flatnonzero(~is_light)
    light = np.flatnonzero(is_light & (np.ptp(summaries, axis=0) > 1e-12 * np.abs(summaries[0])))
    if not len(light) or parts[light].sum() > _LIGHT_IN_ALL:
        return
    u = _standard(table.u[rows, :_MOST_PARAMETERS])
    count = min(_FEATURES, max(len(rows) // _ROWS_EACH // 3, 1))
    told, untold = (_most_telling(summaries, among, u, count) for among in (heavy, light))
    known = summaries[:, told]
    if len(heavy) > count:
        known = np.hstack([known, pooled(summaries[:, heavy], len(rows), count)])
    before, after = (_unexplained(x, u) for x in (known, np.hstack([known, summaries[:, untold]])))
    if len(columns := np.flatnonzero((before > _OPEN) & (after < _LEFT * before))):
        heavy, untold = every * heavy[np.argsort(-parts[heavy])], every * untold
        yield (
            f"Summary {summary_names(problem, heavy)} (counting from 0) "
            f"makes nearly all of the distance. Summary {summary_names(problem, untold[:1])} is "
            f"too small to count, yet would tell about {parameter_names(result, columns)}, so "
            'the posterior is too wide. Use distance="scaled", or bring the summaries to one size.'
        )


def _standard(columns: Floats) -> Floats:
    centred = columns - columns.mean(axis=0)
    centred /= np.maximum(np.abs(centred).max(axis=0), 1e-300)
    standard: Floats = centred / np.maximum(centred.std(axis=0), 1e-300)
    return standard


def _most_telling(summaries: Floats, among: Ints, u: Floats, count: int) -> Ints:
    correlations = np.abs(_standard(summaries[:, among]).T @ u).max(axis=1)
    return among[np.argsort(-correlations)[:count]]


def _unexplained(features: Floats, u: Floats) -> Floats:
    """The variance of each standardised column that a linear regression leaves."""
    features = _standard(features)
    left = u - features @ np.linalg.lstsq(features, u, rcond=None)[0]
    variance: Floats = left.var(axis=0, ddof=features.shape[1] + 1)
    return variance
