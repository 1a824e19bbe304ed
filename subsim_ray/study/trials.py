"""The trial simulations of ``subsim-ray check``, and what they suggest."""

import shutil
from collections.abc import Callable
from pathlib import Path

import numpy as np

from subsim_ray.api.execute import preflight
from subsim_ray.api.failure import check_settings, failure_problem
from subsim_ray.api.limit_state import criterion_of
from subsim_ray.api.sample import check_emulation
from subsim_ray.engine.request import Policy
from subsim_ray.engine.worker import (
    Finished,
    Order,
    Worker,
    global_generators_kept,
    seed_generators,
    working_folder_kept,
)
from subsim_ray.external.command import Command, Filled
from subsim_ray.external.output.sources import Counted
from subsim_ray.method.machine import Draw
from subsim_ray.method.prior_draws import allowed, draw_prior
from subsim_ray.method.records import Simulation
from subsim_ray.method.streams import simulator_seed, stream
from subsim_ray.model.data.experiments import Setup, Together
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Floats, Params
from subsim_ray.shipping import pack, pools_served, unpack
from subsim_ray.store.files import write_files
from subsim_ray.study.loading import Study
from subsim_ray.study.trial_checks import problem_doubts

_ROUNDING = 1e-6  # A solver's threads may add up in another order, which changes the last digits.
_FEWEST_COUNTS = 5  # Fewer whole numbers may well recur by chance. Both are judgements.


class Trials:
    """Simulations made one by one as a worker would, after the checks that cost none."""

    def __init__(self, study: Study, count: int, seed: int) -> None:
        self.study = study
        self.problem = _problem_of(study)
        preflight(self.problem)
        if study.problem is None:
            check_settings(self.problem, study.options)
        elif study.options.get("emulate"):
            check_emulation(study.options)
        if study.options.get("backend") != "serial":
            self.problem = unpack(pack(self.problem, "problem"))
        self._seed = seed
        self._u = draw_prior(self.problem, count, stream(seed, 0))
        medians = np.zeros((1, self.problem.prior.dimension))
        if allowed(self.problem, medians)[0]:
            self._u[0] = medians
        # A program's raw values say more about its reader than their summary does.
        self.is_raw = (
            isinstance(study.simulator, Counted)
            and (study.observed is None or study.observed.values.size > 0)
            and "given" not in study.options
            and getattr(self.problem.data, "order", None) is None
        )
        self.done: list[Simulation] = []
        self.repeated: Simulation | None = None
        """A good trial, made again with another seed."""
        self.replayed: Simulation | None = None
        """And with its own seed, unless it looks deterministic."""
        self.kept: dict[int, Path] = {}
        """The folders that hold the files of failed trials."""
        self._folder = study.run_dir.with_name(f"{study.run_dir.name}.check")
        for old in self._folder.glob("trial-*"):
            shutil.rmtree(old, ignore_errors=True)

    def params(self, index: int) -> Params:
        """The parameters of a trial."""
        prior = self.problem.prior
        return prior.layout.params(prior.values(self._u[index]))

    @property
    def filled(self) -> dict[str, Filled]:
        """What each simulator that is a program gets in the first trial, by experiment."""
        stated = self.study.simulator
        setups = stated.setups if isinstance(stated, Together) else {"": Setup(stated, {})}
        with global_generators_kept():
            rng = seed_generators(simulator_seed(self._seed, 0, 0, 0))
        return {
            name: setup.simulator.fill(setup.params(self.params(0)), rng)
            for name, setup in setups.items()
            if isinstance(setup.simulator, Command)
        }

    def run(self, index: int) -> None:
        """Make one trial. What would stop a run is raised."""
        self._simulate(Draw(index, self._u[index]), self._record)

    def repeat(self) -> None:
        """Make a trial again: with another seed if it could be emulated, and with its own."""
        if len(self.done) < 2 or not self.good:
            return
        # The one with the most varied output is the least likely to recur by chance.
        trial = max(self.good, key=lambda trial: _variety(self.values(trial)))
        if self.study.method == "sample":
            again = Draw(trial.chain, trial.u, step=1)
            self._simulate(again, lambda finished: setattr(self, "repeated", finished[0]))
        if not self._is_alike(self.repeated):
            same = Draw(trial.chain, trial.u)
            self._simulate(same, lambda finished: setattr(self, "replayed", finished[0]))

    @property
    def is_deterministic(self) -> bool | None:
        """Whether the repeat gave the same output. None if there is none, or it proves nothing."""
        if self.repeated is None or not (alike := self._is_alike(self.repeated)):
            return self._is_alike(self.repeated)
        return None if _variety(self.values(self.repeated)) < _FEWEST_COUNTS else alike

    @property
    def follows_seed(self) -> bool | None:
        """Whether one seed gave one output. None if that was not seen."""
        return self._is_alike(self.replayed or self.repeated)

    def _is_alike(self, again: Simulation | None) -> bool | None:
        if again is None or again.failure is not None:
            return None
        first, second = self.values(self.done[again.chain]), self.values(again)
        size = float(np.abs(np.nan_to_num(first, posinf=0, neginf=0)).max())
        close = _ROUNDING, _ROUNDING**2 * size, True
        return first.shape == second.shape and np.allclose(first, second, *close)

    @property
    def suits_emulation(self) -> bool:
        """Whether the study is not emulated, and could be: as a solver, or as a random one."""
        is_random = self.is_deterministic is False and self.problem.noise is None
        return bool(self.is_deterministic or is_random) and not self.study.options.get("emulate")

    def _simulate(self, draw: Draw, record: Callable[[Finished], None]) -> None:
        on_failure = "reject" if self.study.options.get("on_failure") == "reject" else None
        policy = Policy(on_failure, keep_outputs=self.is_raw)
        with global_generators_kept(), working_folder_kept(), pools_served():
            Worker(self.problem, Order(self._seed, 0, policy, None, [draw]), record).run()

    def _record(self, finished: Finished) -> None:
        trial, files = finished
        self.done.append(trial)
        if files:
            self.kept[trial.chain] = self._folder / f"trial-{trial.chain + 1}"
            write_files(self.kept[trial.chain], files)

    @property
    def good(self) -> list[Simulation]:
        """The trials that gave an answer."""
        return [trial for trial in self.done if trial.failure is None]

    @property
    def observed(self) -> Floats | None:
        """The data that `values` stand beside, if the study has any."""
        if self.is_raw and self.study.observed is not None:
            return self.study.observed.values
        return self.problem.observed_summary if self.study.problem else None

    def values(self, trial: Simulation) -> Floats:
        """What a trial gave."""
        if self.study.problem is None and trial.output is None:  # Only the performances.
            return trial.derived.values if trial.derived else trial.summary[:1]
        return trial.summary if trial.output is None else trial.output

    def doubts(self) -> list[str]:
        """What the user should look at before running."""
        found = []
        good, outputs = self.good, [self.values(trial) for trial in self.good]
        if 0 < len(good) < len(self.done):
            found.append(
                f"{len(self.done) - len(good)} of {len(self.done)} trials failed. A run leaves "
                "such parameters out of the posterior: mend the cause, or narrow the prior."
            )
        varied = any(not np.array_equal(trial.values, good[0].values) for trial in good)
        if varied and all(np.array_equal(output, outputs[0]) for output in outputs):
            found.append(
                "The values are the same for different parameters. See that the simulator uses "
                "them, and that the right column is read."
            )
        if len({output.size for output in outputs}) > 1:
            found.append(
                "The trials gave different counts of values. If that means a cut-off output, set "
                "n_values, so that it counts as a failure."
            )
        if self.study.problem is not None:
            found += problem_doubts(self.problem, good)
        return found + self._doubts_by_repeat()

    def _doubts_by_repeat(self) -> list[str]:
        has_noise = self.problem.noise is not None
        if self.repeated is not None and self.repeated.failure is not None:
            cause = self.repeated.failure.partition("\n")[0]
            return [f"A trial that had succeeded failed when it was made again: {cause}"]
        if self.is_deterministic is False and has_noise:
            return [
                "The simulator is random, and a noise model is meant for one that is not. Fix its "
                "seed. Or let it draw all the noise itself, and remove [noise]."
            ]
        if self.problem.fingerprint_of("simulator").own_seed:
            return []  # That has a doubt of its own.
        if self.follows_seed is False:
            return [
                "The simulator gave other values when a trial was made again with the same seed. "
                "It has randomness of its own, as compiled libraries and programs do, so one seed "
                "will not give one result, and workers may repeat one another's noise. Seed it in "
                "each call, from `rng` or from {{seed}} in a command or deck."
            ]
        if self.is_deterministic and not has_noise and "tolerance" not in self.study.options:
            return [
                "The simulator looks deterministic, and the study does not say how the "
                "measurements err, so a run would only close in on the best fit. Add a table "
                '[noise] with model = "gaussian" and an sd: a number, or the name of a parameter. '
                "If it is meant to be random, look for a fixed seed in it."
            ]
        return []


def _variety(output: Floats) -> float:
    """How many different whole numbers an output holds; infinite if it holds a fraction."""
    return np.inf if np.any(np.nan_to_num(output) % 1) else len(np.unique(output))


def _problem_of(study: Study) -> Problem:
    if study.problem is not None:
        return study.problem
    stated = study.options.get
    criterion = criterion_of(stated("threshold"), stated("direction", "above"), stated("system"))
    parts = study.simulator, study.prior, study.summary, study.constraint
    return failure_problem(*parts, criterion, stated("given"))
