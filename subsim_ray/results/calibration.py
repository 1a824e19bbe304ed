"""What repeated inference on synthetic data has shown."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from subsim_ray.findings.summary import Rows, Summary, rows_of
from subsim_ray.findings.verdict import Verdict
from subsim_ray.findings.view import View
from subsim_ray.method.columns import Summaries
from subsim_ray.model.types import Floats
from subsim_ray.results.result import NoPosterior
from subsim_ray.stats import ranks

if TYPE_CHECKING:
    from subsim_ray.report.plots.canvas import Plot

FALSE_ALARMS = 0.01
"""How often, at most, the check fails an inference that is right."""
_FEWEST_TRIALS = 20
_UNINFORMED = 0.9
_COLUMNS = {
    "in 50%": ".0%",
    "in 80%": ".0%",
    "in 95%": ".0%",
    "mean rank": ".2f",
    "error/sd": ".2f",
    "sd/prior": ".2g",
    "p": ".2g",
}
_LEGEND = (
    "The first three columns say how often a central interval held the truth. The mean rank "
    "should be 0.5, and error/sd, the real error over the stated one, 1. sd/prior is how far "
    "the data narrowed the prior, and p the chance of such ranks from a right inference."
)
_HEADLINES = {
    "calibrated": "Passed: the posteriors hold the truth as often as they say.",
    "inconclusive": "Inconclusive: there are too few trials.",
}
_FAULTS = {
    "overconfident": (
        "The posterior of {label} is too narrow: its 95% interval held the truth in {in 95%:.0%} "
        "of the trials, and its 50% interval in {in 50%:.0%}. Look for noise that the model "
        "understates, and raise n_samples or the budget."
    ),
    "underconfident": (
        "The posterior of {label} is wider than it need be: its 50% interval held the truth in "
        "{in 50%:.0%} of the trials. That is the safe side, and usual at a wide tolerance. Lower "
        "the tolerance, or adjust the result."
    ),
    "biased": (
        "The posterior of {label} lies too {side}: the truth's mean rank in it is "
        "{mean rank:.2f}, where 0.5 is right. Look for an offset that the model leaves out."
    ),
}


def trial_record(rank: Floats, mean: Floats, sd: Floats, simulations: int, warned: bool) -> Floats:
    """What is kept of one trial, in the place of a simulation's summary."""
    return np.concatenate([rank, mean, sd, [simulations, warned]])


class Calibration(NoPosterior):
    """A calibration check. `samples` are the true parameters of the trials that finished."""

    @property
    def n_trials(self) -> int:
        """How many trials finished."""
        return len(self.weights)

    @property
    def ranks(self) -> dict[str, Floats]:
        """For each component, the truth's rank in each trial: uniform on 0 to 1 if all is well."""
        return dict(zip(self.layout.labels, self._part(0).T, strict=True))

    def coverage(self, level: float = 0.95) -> dict[str, float]:
        """How often each component's central interval of this probability held the truth."""
        found = ranks.coverage(self._part(0), level).tolist()
        return dict(zip(self.layout.labels, found, strict=True))

    @property
    def finding(self) -> str:
        """One of "calibrated", "overconfident", "underconfident", "biased" and "inconclusive"."""
        if harmful := [fault for fault in self._faults if fault != "underconfident"]:
            return harmful[0]
        if self._faults:
            return "underconfident"
        return "calibrated" if self.n_trials >= _FEWEST_TRIALS else "inconclusive"

    @property
    def passed(self) -> bool:
        """Whether `finding` is "calibrated"."""
        return self.finding == "calibrated"

    def facts(self) -> dict[str, str]:
        settings, calls = self.run.manifest.settings, self.sample_summaries[:, -2].sum()
        return {
            "finding": self.finding,
            "inference": settings["inference"] + (", adjusted" if settings["adjust"] else ""),
            "trials": f"{self.n_trials:,} ({self.n_failed:,} more failed)",
            "simulations": f"{calls:,.0f} in those trials",
            "runs with a warning": f"{self.sample_summaries[:, -1].sum():,.0f}",
            "seed": str(self.seed),
        }

    @property
    def advice(self) -> list[str]:
        if not self.passed or any(row["sd/prior"] < _UNINFORMED for row in self._rows.values()):
            return []
        return [
            "The posteriors are about as wide as the prior, which passes this check too. Lower "
            "the tolerance, or choose a summary that says more."
        ]

    def summary(self) -> Summary:
        """The table of coverage, mean rank, real error over stated sd, narrowing and p-value."""
        notes = self.facts(), self.warnings, self.advice
        return Summary(self._rows, *notes, "parameter", _COLUMNS, _LEGEND)

    @property
    def view(self) -> View:
        return replace(
            super().view,
            title="Calibration check",
            study_note=(
                "Each trial makes up its own data. Those named here lend only their form and gaps."
            ),
            heading="Calibration",
            legend="true values",
            arviz_groups=("prior", "sample_stats"),
            simulation_note=" Here one simulation is a whole trial.",
        )

    def _outcomes(self, summaries: Summaries, distances: Floats) -> dict[str, Floats]:
        return {"rank": summaries[:, : self.layout.dimension]}

    def _own_plots(self) -> list["Plot"]:
        from subsim_ray.report.plots.posterior import ranks_plot

        return [ranks_plot(self, self.ranks)]

    def _effect_of_failed(self) -> str:
        return "Each was a trial, which is left out: the check says nothing about such data."

    def _doubts(self) -> Iterator[str]:
        for fault, label in self._faults.items():
            row = self._rows[label]
            side = "low" if row["mean rank"] > 0.5 else "high"
            yield _FAULTS[fault].format_map({"label": label, "side": side, **row})
        if self.finding == "inconclusive":
            yield (
                f"{self.n_trials} trials are too few to pass. Run again with the same run folder "
                "and more: 100 find a posterior that is half as wide as it should be."
            )

    @property
    def verdict(self) -> Verdict:
        """Whether the check was passed, and what to do next."""
        if self.run.status.state != "finished":
            return super().verdict
        worth = (
            f"The check ran {self.n_trials:,} trials. It judges the inference on synthetic data, "
            "not whether the model suits the real ones."
        )
        headline = _HEADLINES.get(self.finding, f"Not passed: the inference is {self.finding}.")
        warnings = self.warnings
        return Verdict("doubtful" if warnings else "sound", headline, worth, warnings, self.advice)

    def _part(self, index: int) -> Floats:
        size = self.layout.dimension
        return self.sample_summaries[:, index * size : (index + 1) * size]

    @cached_property
    def _rows(self) -> Rows:
        if not self.n_trials:
            return {}
        rank, sd = self._part(0), np.sqrt(np.mean(self._part(2) ** 2, axis=0))
        error = np.sqrt(np.mean((self._part(1) - self.values) ** 2, axis=0))
        held = [ranks.coverage(rank, level) for level in (0.5, 0.8, 0.95)]
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = [error / sd, sd / self.values.std(axis=0)]
        least = np.min(list(ranks.p_values(rank).values()), axis=0)
        table = np.vstack([*held, rank.mean(axis=0), *ratios, least])
        return rows_of(self.layout.labels, _COLUMNS, table)

    @cached_property
    def _faults(self) -> dict[str, str]:
        """Each fault that was found, the clearest first, with the component that shows it best."""
        if not self.n_trials:
            return {}
        chances = ranks.p_values(self._part(0))
        table, found = np.array(list(chances.values())), dict[str, str]()
        for column in np.argsort(table.min(axis=0), kind="stable"):
            if table[:, column].min() < FALSE_ALARMS / self.layout.dimension:
                fault = list(chances)[int(np.argmin(table[:, column]))]
                found.setdefault(fault, self.layout.labels[column])
        return found
