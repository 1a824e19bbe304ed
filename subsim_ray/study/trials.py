"""The trial simulations of ``subsim-ray check``, and what they suggest."""

import shutil
from pathlib import Path

import numpy as np

from subsim_ray.api.execute import preflight
from subsim_ray.api.failure import performance_problem
from subsim_ray.engine.request import Policy
from subsim_ray.engine.worker import (
    Finished,
    Order,
    Worker,
    global_generators_kept,
    seed_generators,
)
from subsim_ray.external.command import Command, Filled
from subsim_ray.external.output.sources import Counted
from subsim_ray.method.machine import Draw
from subsim_ray.method.prior_draws import allowed, draw_prior
from subsim_ray.method.records import Simulation
from subsim_ray.method.streams import simulator_seed, stream
from subsim_ray.model.problem import Problem
from subsim_ray.model.shipping import pack, unpack
from subsim_ray.model.types import Floats, Params
from subsim_ray.store.files import write_files
from subsim_ray.study.loading import Study


class Trials:
    """Simulations made one by one as a worker would, after the checks that cost none."""

    def __init__(self, study: Study, count: int, seed: int) -> None:
        self.study = study
        self.problem = _problem_of(study)
        preflight(self.problem)
        if study.options.get("backend") != "serial":
            self.problem = unpack(pack(self.problem, "problem"))
        self._seed = seed
        self._u = draw_prior(self.problem, count, stream(seed, 0))
        medians = np.zeros((1, self.problem.prior.dimension))
        if allowed(self.problem, medians)[0]:
            self._u[0] = medians
        # A program's raw values say more about its reader than their summary does.
        self.is_raw = isinstance(study.simulator, Counted) and (
            study.observed is None or study.observed.values.size > 0
        )
        self.done: list[Simulation] = []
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
    def filled(self) -> Filled | None:
        """What the program gets in the first trial, if the simulator is one."""
        if not isinstance(self.study.simulator, Command):
            return None
        with global_generators_kept():
            rng = seed_generators(simulator_seed(self._seed, 0, 0, 0))
        return self.study.simulator.fill(self.params(0), rng)

    def run(self, index: int) -> None:
        """Make one trial. What would stop a run is raised."""
        on_failure = "reject" if self.study.options.get("on_failure") == "reject" else None
        policy = Policy(on_failure, keep_outputs=self.is_raw)
        order = Order(self._seed, 0, policy, None, [Draw(index, self._u[index])])
        with global_generators_kept():
            Worker(self.problem, order, self._record).run()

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
        if self.study.observed is None:
            return None
        return self.study.observed.values if self.is_raw else self.problem.observed_summary

    def values(self, trial: Simulation) -> Floats:
        """What a trial gave."""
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
        return found


def _problem_of(study: Study) -> Problem:
    if study.problem is not None:
        return study.problem
    return performance_problem(study.simulator, study.prior, study.summary, study.constraint)
