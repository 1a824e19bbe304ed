"""Draw the README's picture from the influenza example."""

import argparse

from matplotlib.figure import Figure
from PIL import Image

import subsim_ray as ss
from benchmarks.paths import ROOT
from subsim_ray.study.loading import load_study

PICTURE = ROOT / "docs" / "images" / "influenza.png"


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    problem = load_study(ROOT / "examples" / "influenza").problem
    assert problem is not None
    result = ss.sample(problem, 1000, max_levels=4, seed=1, backend="serial")
    prediction = ss.predict(result, 2000, seed=1, backend="serial")

    figure = Figure(figsize=(9, 3.3), layout="constrained")
    left, right = figure.subfigures(1, 2, wspace=0.04)
    ss.plots.levels(result, ["beta", "gamma"], figure=left)
    ss.plots.fit(prediction, residuals=False, figure=right)
    left.axes[0].set(xlim=(0.4, 3.6), ylim=(0, 1.4), xticks=[1, 1.5, 2, 2.5, 3])
    for axes, title in zip(figure.axes, ("Levels close in", "Predictive band"), strict=True):
        axes.set_title(title, loc="left", fontsize=11, fontweight="bold")
    figure.savefig(PICTURE, dpi=180)
    Image.open(PICTURE).convert("RGB").quantize(128).save(PICTURE, optimize=True)
    print(f"Wrote {PICTURE}")


if __name__ == "__main__":
    main()
