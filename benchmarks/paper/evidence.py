"""The paper's Table 4: tolerances for P0 = 0.2, and the evidence against plain rejection."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from benchmarks.paper.examples import MA2, OSCILLATOR, Example
from benchmarks.tables import markdown
from subsim_ray import Result
from subsim_ray.model.types import Floats

DRAWS = 200_000


@dataclass(frozen=True)
class Agreement:
    """Means over runs, one for each level. `ratio` is of our evidence to rejection's."""

    tolerance: Floats
    evidence: Floats
    rejection: Floats
    ratio: Floats
    ratio_se: Floats


def of_levels(results: Sequence[Result], name: str) -> Floats:
    """A field of the level records: one row a run."""
    return np.array([[getattr(level, name) for level in result.levels] for result in results])


def prior_distances(example: Example, draws: int) -> Floats:
    """Sorted, and drawn without this package, so that they check it."""
    rng = np.random.default_rng(0)
    return np.sort(example.model.distances_at(example.model.draw(draws, rng), rng))


def agreement(results: Sequence[Result], distances: Floats) -> Agreement:
    """Hold each run's evidence against the share of `distances` within its own tolerances."""
    tolerances, evidence = of_levels(results, "tolerance"), of_levels(results, "probability")
    rejection = np.searchsorted(distances, tolerances, side="right") / len(distances)
    # Means are divided, since the mean of ratios to a noisy count would be too high.
    share = rejection.mean(axis=0)
    ratio = evidence.mean(axis=0) / share
    # The rejection draws are common to all runs, so their error does not average out.
    error = np.hypot(
        stats.sem(evidence - ratio * rejection) / share,
        ratio * np.sqrt((1 - share) / (share * len(distances))),
    )
    return Agreement(tolerances.mean(axis=0), evidence.mean(axis=0), share, ratio, error)


def redo(runs: int) -> str:
    rows = []
    for example in (MA2, OSCILLATOR):
        results = [example.run(seed) for seed in range(runs)]
        found = agreement(results, prior_distances(example, DRAWS))
        for level, printed in enumerate(example.tolerances):
            tolerance = found.tolerance[level]
            rows.append(
                [
                    example.title,
                    level + 1,
                    f"{printed:.3g}",
                    f"{tolerance:.3g} ({tolerance / printed - 1:+.0%})",
                    f"{0.2 ** (level + 1):.2g} / {example.rejection[level]}",
                    f"{found.evidence[level]:.3g} / {found.rejection[level]:.3g}",
                    f"{found.ratio[level]:.3f} ± {found.ratio_se[level]:.3f}",
                ]
            )
    header = ["example", "level", "tolerance: paper", "ours", "SubSim / rejection: paper", "ours"]
    return markdown([*header, "ratio"], rows)
