"""The paper's Table 3: MA(2)'s ten tolerances for P0 = 0.5."""

import numpy as np
from scipy import stats

from benchmarks.paper.evidence import of_levels
from benchmarks.paper.examples import MA2
from benchmarks.tables import markdown
from subsim_ray import Result


def at_powers(result: Result, p0: float) -> list[float]:
    """The tolerances at which a run's evidence is P0, P0², ..., which is how the paper reads its.

    Repeated states tie, so levels keep a little over P0 and their own tolerances lag behind these.
    """
    found = [result.levels[0].tolerance]
    for level in result.levels[:-1]:
        found.append(np.quantile(level.distances, p0 ** (level.index + 1) / level.probability))
    return found


def against(printed: float, ours: np.ndarray) -> str:
    return f"{ours.mean():.3g} ({ours.mean() / printed - 1:+.0%} ± {stats.sem(ours) / printed:.0%})"


def redo(runs: int) -> str:
    results = [MA2.run(seed, p0=0.5, levels=len(MA2.halvings)) for seed in range(runs)]
    tolerances, evidence = of_levels(results, "tolerance"), of_levels(results, "probability")
    matched = np.array([at_powers(result, 0.5) for result in results])
    rows = [
        [
            j + 1,
            f"{printed:.3g}",
            against(printed, tolerances[:, j]),
            f"{evidence[:, j].mean() * 2 ** (j + 1):.2f}",
            against(printed, matched[:, j]),
        ]
        for j, printed in enumerate(MA2.halvings)
    ]
    return markdown(["level j", "paper", "ours", "its evidence × 2^j", "at evidence 2^-j"], rows)
