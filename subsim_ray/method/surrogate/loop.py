"""The loop of every emulated run: explore, fit, sample, test, stop.

1. Explore: run the simulator until there is enough to fit an emulator to.
2. Fit the emulator to every run that is known, reused ones included.
3. Sample the emulator in place of the simulator. That costs no runs, and gives a draft answer.
4. Stop, if fresh runs have confirmed the emulator or the budget is spent.
5. Otherwise test: run a batch where the draft says. The emulator has not seen those runs, so they
   measure its error. They then join the others, and the loop goes on at 1.

What the emulator is, and what each step means for it, is up to a subclass of `Iteration`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, Literal, TypeVar

from subsim_ray.method.machine import Plan, Stop
from subsim_ray.method.records import History
from subsim_ray.method.surrogate.records import Answer, AnswerStage, LoopStage, SearchRound

Emulator = TypeVar("Emulator")
Draft = TypeVar("Draft")
Judgement = Literal["confirmed", "unconfirmed"]
"""The emulator is accurate enough; or it is not, and further runs are unlikely to mend that."""


@dataclass(frozen=True)
class Budget:
    """The runs that the loop may make: in `total`, and how many of those are `left`."""

    total: int
    left: int
    parallel: int = 1
    """How many runs a round should keep in flight."""


class Iteration(ABC, Generic[Emulator, Draft]):
    """One pass through the loop. It is built from the history, and ends with one plan."""

    @abstractmethod
    def explore(self) -> SearchRound | None:
        """The runs that are needed before an emulator is fitted; None if there are none."""

    @abstractmethod
    def fit(self) -> Emulator | None:
        """The emulator of all known runs; None if they give nothing to fit it to."""

    @abstractmethod
    def sample(self, emulator: Emulator) -> Draft | None:
        """The answer that the emulator gives; None if it gives none."""

    @abstractmethod
    def judge(self, draft: Draft) -> Judgement | None:
        """What the tests so far say of the draft; None if more runs would improve it."""

    @abstractmethod
    def test(self, draft: Draft) -> Plan:
        """The next batch of runs, which fits the budget. Its stage is an `EstimateStage`."""

    @abstractmethod
    def answer(self, draft: Draft, stop_reason: str) -> Answer:
        """The draft as the final answer, with the reasons to doubt it."""


def next_plan(
    iteration: Iteration[Emulator, Draft], history: History, budget: Budget
) -> Plan | Stop:
    """What an emulated run does next."""
    last = next(reversed(history.of(LoopStage)), None)
    ended = last if isinstance(last, AnswerStage) and _stands(last, budget) else None
    # With a larger budget, exploring may settle a doubt. Without a state it would start afresh.
    if ended and ended.state is None and not ended.diagnosis.doubts:
        return Stop(ended.stop_reason)
    if (exploration := iteration.explore()) is not None:
        return exploration
    if ended:
        return Stop(ended.stop_reason)

    emulator = iteration.fit()
    if emulator is None or (draft := iteration.sample(emulator)) is None:
        return Stop("stalled")
    stop_reason = iteration.judge(draft) or ("simulations" if budget.left < 1 else None)
    return iteration.test(draft) if stop_reason is None else iteration.answer(draft, stop_reason)


def _stands(answer: AnswerStage, budget: Budget) -> bool:
    """Whether an answer is still the last word: a larger budget carries on one that it ended."""
    return answer.stop_reason != "simulations" or budget.left < 1
