"""One set of data, with its summary and its noise, and an output held against them."""

import copy
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from subsim_ray.identity.fingerprint import Fingerprint
from subsim_ray.model.data.arranging import Arranger
from subsim_ray.model.data.containers import (
    axes,
    has_names,
    is_table,
    like,
    numbers,
    size,
    unlabelled,
)
from subsim_ray.model.data.gaps import count_gaps, gaps_of, with_gaps
from subsim_ray.model.data.likelihood import Likelihood
from subsim_ray.model.data.names import Labelled, Names
from subsim_ray.model.errors import InputError, SimulationFailed
from subsim_ray.model.layout import Layout
from subsim_ray.model.noise import LogDensity, Noise
from subsim_ray.model.types import Floats, Params, Shaped, Simulator
from subsim_ray.model.user_code import check_arguments


@dataclass(frozen=True)
class Reduced:
    """What is left of an output."""

    whole: Floats
    """Its summary, shaped like the observed one."""
    log_likelihood: float | None
    extras: list[tuple[str, Any]]
    """What the data lack, each under a name."""


class Observations:
    """The data as the user gave them, and as the numbers that are compared.

    Attributes
    ----------
    form
        The observed summary as the user's function gave it, or else the data.
    whole
        The observed summary in its own shape, with NaN where it is missing.
    noise
        With its settings in the order of the data.
    order
        If the simulator's `output_names` are matched with the data's: the place of each in them.
    notes
        What the user should be told.
    """

    def __init__(
        self,
        observed: Any,
        summary: Callable[[Any], Any] | None,
        noise: Noise | LogDensity | None,
        simulator: Any,
    ) -> None:
        if summary is not None:
            check_arguments("summary", summary, ("output",))
        self.observed, self.summary = observed, summary
        self.notes: list[str] = []
        self._gaps = gaps_of(observed)
        self.form = observed if summary is None else self._summary_of_data(observed)
        self.whole = self._numbers(self.form, "the observed data")
        self.whole.flags.writeable = False
        self._present = ~np.isnan(self.whole)
        self._check()
        self._offered: Names | None = None
        self.order = self._match(getattr(simulator, "output_names", None))
        self.noise = noise.in_order(self.form) if isinstance(noise, Noise) else noise
        parts = observed if summary is None and isinstance(observed, Mapping) else None
        self._likelihood = None if self.noise is None else Likelihood(self.noise, self.whole, parts)

    def ready(self, stated: Any) -> Simulator:
        """The simulator, built if it is a class, and told the shape of a whole output."""
        simulator: Simulator = stated() if isinstance(stated, type) else stated
        if self._offered is None and simulator is not stated:  # Its names may be the instance's.
            self._match(getattr(simulator, "output_names", None))
        is_array = self.summary is None and not isinstance(self.observed, Mapping)
        if isinstance(simulator, Shaped) and is_array and self._offered is None:
            return simulator.expecting(np.shape(self.observed))
        return simulator

    def arranged(self, output: Any, arranger: Arranger | None = None) -> Any:
        """The output without what the data lack, and in their order."""
        if self._offered is not None and not has_names(output):
            if (count := size(output)) == len(self._offered.labels):
                output = Labelled(np.ravel(output), self._offered)
            elif count > 1 or not np.isnan(output).all():
                raise InputError(
                    f"The simulator gave {count:,} values for its "
                    f"{len(self._offered.labels):,} output_names. Make them the same."
                )
        return (arranger or self._arranger()).arranged(output, self.observed)

    def reduce(self, output: Any, params: Params | None) -> Reduced:
        """Raises `SimulationFailed` if it holds no answer, and `InputError` for a wrong form."""
        if output is None:
            raise InputError(
                "The simulator returned None. Return its output, or raise SimulationFailed "
                "where it has none."
            )
        arranger = self._arranger()
        found = self.arranged(output, arranger)
        if self.summary is not None:
            arranger.stage = "summary"
            found = self.summary(unlabelled(with_gaps(found, self._gaps)))
            found = arranger.arranged(found, self.form)
        whole = self._numbers(found, "the simulator's output")
        if whole.shape != self.whole.shape:
            whole = self._reshape(whole)
        if not np.isfinite(whole if self._present.all() else whole[self._present]).all():
            raise SimulationFailed("The output holds NaN or infinity.")
        if self._likelihood is None or params is None:
            return Reduced(whole, None, arranger.extras)
        if isinstance(output, Mapping) and isinstance(found, Mapping):
            found = {**output, **found}  # The user's own noise may read more than the data have.
        # A copy, which the user's noise cannot change.
        return Reduced(whole, self._likelihood.log(found, whole.copy(), params), arranger.extras)

    def check_noise(self, trials: list[Params]) -> None:
        if self._likelihood is not None:
            self._likelihood.check(trials)

    def log_likelihoods(self, summaries: Floats, values: Floats, layout: Layout) -> Floats:
        assert self._likelihood is not None
        return self._likelihood.logs(summaries, values, layout)

    def check_replicable(self) -> None:
        if self._likelihood is not None:
            self._likelihood.check_drawable()
            if self.summary is not None:
                raise InputError(
                    "The noise acts on the summary, so raw data cannot be made from it. Let the "
                    "simulator return the summary, and give the observed summary as the data."
                )

    def replicate(self, output: Any, params: Params, rng: np.random.Generator) -> Any:
        """Data as they might be measured, with the names of the observed ones."""
        self.check_replicable()
        found = self.arranged(output)
        if self._likelihood is not None:
            if isinstance(output, Mapping) and not isinstance(self.noise, Noise):
                found = {**output, **found} if isinstance(found, Mapping) else found
            found = self._likelihood.draw(unlabelled(found), params, rng)
        if self.summary is None and has_names(self.observed):
            return like(self.observed, numbers(Arranger().arranged(found, self.observed)))
        return found

    def with_gaps(self, data: Any) -> Any:
        """A copy of other data, missing wherever these are."""
        return own_copy(with_gaps(data, self._gaps))

    def treatment(self) -> list[Any]:
        """What is done to an output that format 1 left undone, so that its folders differ."""
        found: list[Any] = []
        if self.order is not None and self.order != sorted(self.order):
            found.append(self.order)
        if self.summary is not None and isinstance(self._gaps, dict | np.ma.MaskedArray):
            filled = with_gaps(own_copy(self.observed), self._gaps, 1.2345)
            try:
                unread = np.array_equal(numbers(self.summary(filled)), self.whole, equal_nan=True)
            except Exception:  # It needs the gaps, marked as they are.
                unread = False
            found += [] if unread else ["gaps"]
        return found

    def _arranger(self) -> Arranger:
        return Arranger("output" if self.summary is None else "raw")

    def _match(self, names: Any) -> list[int] | None:
        """Hold the simulator's names against the data's now, which costs no simulation."""
        if not isinstance(names, Iterable) or not has_names(self.observed):
            return None
        names = list(names)
        trial = Labelled(np.arange(len(names)), Names(names))
        if (found := self._arranger().arranged(trial, self.observed)) is not trial:
            self._offered = trial.rows
            return [int(place) for place in numbers(found).ravel()]
        rows = axes(self.observed)[0] if is_table(self.observed) else None
        if rows is not None and rows.are_text and len(names) > 1:
            self.notes.append(
                f"The data's names ({rows.labels[0]}, ...) and the simulator's ({names[0]}, ...) "
                "are not the same, so the values are matched by position. Check their order."
            )
        return None

    def _summary_of_data(self, observed: Any) -> Any:
        assert self.summary is not None
        before = Fingerprint(self.summary)
        # Another copy, since a summary may sort or centre its argument in place.
        found = own_copy(self.summary(unlabelled(own_copy(observed))))
        before.note_drift()
        return found

    def _numbers(self, thing: Any, subject: str) -> Floats:
        try:
            return numbers(thing)
        except (TypeError, ValueError) as error:
            subject = subject if self.summary is None else f"the summary of {subject}"
            raise InputError(
                f"{subject.capitalize()} is not an array of real numbers like the data's "
                f"({error!r}). Give a `summary` that turns it into one."
            ) from error

    def _reshape(self, summary: Floats) -> Floats:
        if summary.size == 1 == self.whole.size:
            return summary.reshape(self.whole.shape)
        if summary.size == 1 and np.isnan(summary).all():
            raise SimulationFailed("The output is NaN.")
        what = "output" if self.summary is None else "summary"
        raise InputError(
            f"The simulated {what} has shape {summary.shape}, and the observed has shape "
            f"{self.whole.shape}. Make them the same."
        )

    def _check(self) -> None:
        if not self._present.any():
            raise InputError(
                "The observed data, or their summary, hold no number. If some observations are "
                "missing, use a summary that skips NaN, such as np.nanmean."
            )
        if np.isinf(self.whole).any():
            raise InputError(
                "The observed data, or their summary, hold an infinity. Mark a missing value "
                "with NaN, and look for a logarithm of zero."
            )
        gaps = ~self._present if self._gaps is None else self._gaps
        if count := count_gaps(gaps):
            share = "" if isinstance(gaps, dict) else f" of {gaps.size}"
            self.notes.append(
                f"{count}{share} observed values are missing (NaN), and are left out of the "
                "comparison."
            )


def own_copy(observed: Any) -> Any:
    """So that the caller may fill the same array again."""
    try:
        return copy.deepcopy(observed)
    except Exception:  # Such as an open data set, which a summary can still read.
        return observed
