"""What repeated inference on synthetic data has shown."""

from functools import cached_property

import numpy as np

from subsim_ray.model.types import Floats
from subsim_ray.results import diagnosis
from subsim_ray.results.no_posterior import NoPosterior
from subsim_ray.results.own_summary import OwnSummary
from subsim_ray.stats import ranks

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
        return self.finding == "calibrated"

    def facts(self) -> dict[str, str]:
        settings, calls = self.run.manifest.settings, self._records[:, -2].sum()
        return {
            "finding": self.finding,
            "inference": settings["inference"] + (", adjusted" if settings["adjust"] else ""),
            "trials": f"{self.n_trials:,} ({self.n_failed:,} more failed)",
            "simulations": f"{calls:,.0f} in those trials",
            "runs with a warning": f"{self._records[:, -1].sum():,.0f}",
            "seed": str(self.seed),
        }

    @property
    def warnings(self) -> list[str]:
        effect = "Each was a trial, which is left out: the check says nothing about such data."
        notes = list(diagnosis.run_warnings(self, effect))
        for fault, label in self._faults.items():
            row = self._rows[label]
            side = "low" if row["mean rank"] > 0.5 else "high"
            notes.append(_FAULTS[fault].format_map({"label": label, "side": side, **row}))
        if self.finding == "inconclusive":
            notes.append(
                f"{self.n_trials} trials are too few to pass. Run again with the same run folder "
                "and more: 100 find a posterior that is half as wide as it should be."
            )
        return notes

    @property
    def advice(self) -> list[str]:
        if not self.passed or any(row["sd/prior"] < _UNINFORMED for row in self._rows.values()):
            return []
        return [
            "The posteriors are about as wide as the prior, which passes this check too. Lower "
            "the tolerance, or choose a summary that says more."
        ]

    def summary(self) -> OwnSummary:
        """The table of coverage, mean rank, real error over stated sd, narrowing and p-value."""
        notes = self.facts(), self.warnings, self.advice
        return OwnSummary(self._rows, *notes, "parameter", _COLUMNS)

    @property
    def _records(self) -> Floats:
        return self.run.history.table.summary[self.population.rows]

    def _part(self, index: int) -> Floats:
        return self._records[:, index * self.layout.dimension : (index + 1) * self.layout.dimension]

    @cached_property
    def _rows(self) -> dict[str, dict[str, float]]:
        if not self.n_trials:
            return {}
        rank, sd = self._part(0), np.sqrt(np.mean(self._part(2) ** 2, axis=0))
        error = np.sqrt(np.mean((self._part(1) - self.values) ** 2, axis=0))
        held = [ranks.coverage(rank, level) for level in (0.5, 0.8, 0.95)]
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = [error / sd, sd / self.values.std(axis=0)]
        least = np.min(list(ranks.p_values(rank).values()), axis=0)
        table = np.vstack([*held, rank.mean(axis=0), *ratios, least]).T.tolist()
        rows = [dict(zip(_COLUMNS, row, strict=True)) for row in table]
        return dict(zip(self.layout.labels, rows, strict=True))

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
