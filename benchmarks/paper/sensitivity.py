"""The paper's Figure 2: how acceptance and γ depend on the step σ and on P0, for MA(2)."""

from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from scipy import stats

from benchmarks.paper.evidence import of_levels
from benchmarks.paper.examples import MA2
from benchmarks.tables import markdown
from subsim_ray.model.types import Floats

STEPS = (0.015, 0.03, 0.06, 0.1, 0.17, 0.4, 0.8)
# For each P0: the levels that the paper takes to come near the tolerance 11,200, and its last γ.
PRINTED = {0.1: (2, 5.1), 0.2: (3, 2.8), 0.5: (7, 0.86)}


def measure(p0: float, step: str | list[float], runs: int) -> dict[str, Floats]:
    results = [MA2.run(seed, p0, PRINTED[p0][0], step) for seed in range(runs)]
    return {name: of_levels(results, name) for name in ("acceptance_rate", "gamma_h", "tolerance")}


def cost(found: dict[str, Floats]) -> str:
    """m(1 + γ) at the last level, with its standard error."""
    costs = found["gamma_h"].shape[1] * (1 + found["gamma_h"][:, -1])
    return f"{costs.mean():.1f} ± {stats.sem(costs):.1f}"


def redo(folder: Path, runs: int) -> str:
    figure = Figure(figsize=(10, 5.4), layout="constrained")
    panels = figure.subplots(2, len(PRINTED), sharex=True)
    rows = []
    for (top, bottom), (p0, (levels, printed)) in zip(panels.T, PRINTED.items(), strict=True):
        found = [measure(p0, [step], runs) for step in STEPS]
        means = {name: np.array([f[name].mean(axis=0) for f in found]) for name in found[0]}
        best = int(means["gamma_h"][:, -1].argmin())
        for level, shade in enumerate(colormaps["Blues"](np.linspace(0.35, 1, levels))):
            label = f"ε = {means['tolerance'][best, level]:,.0f}"
            top.semilogx(STEPS, means["acceptance_rate"][:, level], ".-", color=shade)
            bottom.semilogx(STEPS, means["gamma_h"][:, level], ".-", color=shade, label=label)
        top.axhspan(0.2, 0.4, color="0.9", zorder=0)
        top.set(title=f"P0 = {p0}", ylabel="acceptance rate", ylim=(0, 1))
        bottom.set(xlabel="step σ", ylabel="γ of ‖θ‖²", ylim=(0, None))
        bottom.set_xticks(STEPS, [f"{step:g}" for step in STEPS], fontsize="small")
        bottom.minorticks_off()
        bottom.legend(fontsize="x-small", ncols=2, loc="lower center")
        rows.append(
            [
                p0,
                levels,
                f"{means['tolerance'][best, -1]:.3g}",
                STEPS[best],
                f"{means['acceptance_rate'][best, -1]:.2f}",
                f"{printed} / {means['gamma_h'][best, -1]:.2f}",
                f"{levels * (1 + printed):.1f} / {cost(found[best])}",
                cost(measure(p0, "auto", runs)),
            ]
        )
    figure.savefig(folder / "sensitivity.png", dpi=90)
    header = ["P0", "m", "last tolerance", "best σ", "its acceptance", "γ: paper / ours"]
    return markdown([*header, "m(1 + γ): paper / ours", "with the default step"], rows)
