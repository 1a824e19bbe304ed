"""Several experiments that share parameters: run as one simulator, and compared one by one."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from subsim_ray.model.data.names import Names, others, places
from subsim_ray.model.data.observations import Observations, Reduced, own_copy
from subsim_ray.model.errors import InputError, SimulationFailed
from subsim_ray.model.layout import Layout, Tied
from subsim_ray.model.noise import LogDensity, Noise
from subsim_ray.model.types import Checkable, Floats, Params, Simulator
from subsim_ray.model.user_code import check_simulator


@dataclass(frozen=True, eq=False)
class Experiment:
    """One of a `Problem`'s experiments.

    Parameters
    ----------
    simulator, observed, summary, noise
        As for a `Problem`. Either all experiments have a noise model, or none has.
    settings
        What the simulator gets beside the parameters, such as this experiment's load: constants,
        or ties to the parameters.
    along
        The time or position of each row of its data, as for a `Problem`.
    """

    simulator: Simulator | type
    observed: Any
    summary: Callable[[Any], Any] | None = None
    noise: Noise | LogDensity | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    along: Any = None


@contextmanager
def _naming(experiment: str) -> Iterator[None]:
    try:
        yield
    except (InputError, SimulationFailed) as error:
        error.args = (f"Experiment {experiment!r}: {error}",)
        raise


@dataclass(frozen=True, eq=False)
class Setup:
    """A simulator with an experiment's settings."""

    simulator: Any
    settings: dict[str, Any]

    def __call__(self, params: Params, rng: np.random.Generator) -> Any:
        return self.simulator(self.params(params), rng)

    def params(self, shared: Params) -> Params:
        # Copies, since the next experiment gets the same arrays.
        own = {name: x.copy() if isinstance(x, np.ndarray) else x for name, x in shared.items()}
        return own | {name: x(own) if callable(x) else x for name, x in self.settings.items()}

    def fingerprint(self) -> Any:
        return [self.simulator, self.settings]


@dataclass(frozen=True, eq=False)
class Together:
    """The simulator that runs each experiment in turn, and gives their outputs by name."""

    setups: dict[str, Setup]

    def __call__(self, params: Params, rng: np.random.Generator) -> dict[str, Any]:
        outputs = {}
        for name, setup in self.setups.items():
            with _naming(name):
                output = setup(params, rng)
            # The next experiment may fill the same buffer again.
            outputs[name] = own_copy(output)
        return outputs

    def preflight(self, params: Params, optional: Collection[str]) -> None:
        """An experiment must use its own settings, and some experiment each parameter."""
        optional = set(optional)
        for name, setup in self.setups.items():
            with _naming(name):
                if both := [key for key in setup.settings if key in params]:
                    raise InputError(f"{both[0]!r} is a setting, and in the prior too. Keep one.")
                try:
                    own = setup.params(params)
                except KeyError as error:
                    raise InputError(
                        f"A setting asks for {error}, which is no parameter."
                    ) from None
                if isinstance(setup.simulator, Checkable):
                    setup.simulator.preflight(own, params)
            for tie in filter(callable, setup.settings.values()):
                optional |= {tie.to} if isinstance(tie, Tied) else set(params)
        if unused := [n for n in params if n not in optional and not self._uses(n, params)]:
            raise InputError(
                f"No experiment uses {', '.join(unused)}. Give it to a simulator, or take it out "
                "of the prior."
            )

    def _uses(self, name: str, params: Params) -> bool:
        for setup in self.setups.values():
            with suppress(InputError):
                if isinstance(setup.simulator, Checkable):
                    setup.simulator.preflight(setup.params(params), params.keys() - {name})
                return True
        return False

    def fingerprint(self) -> Any:
        return self.setups


def as_arguments(experiments: Any) -> tuple[Together, dict[str, Any], Any, Any, Any]:
    """The simulator, data, summary, noise and `along` of the problem with these experiments."""
    is_dict = isinstance(experiments, Mapping) and experiments
    if not is_dict or not all(isinstance(each, Experiment) for each in experiments.values()):
        raise InputError(
            'experiments must be a dict such as {"cold": subsim_ray.Experiment(simulator, data)}.'
        )
    for name, each in experiments.items():
        with _naming(name):
            check_simulator(each.simulator)

    def parts(key: str) -> dict[str, Any]:
        found = {name: getattr(each, key) for name, each in experiments.items()}
        return {name: part for name, part in found.items() if part is not None}

    setups = {name: Setup(e.simulator, dict(e.settings)) for name, e in experiments.items()}
    observed = {name: each.observed for name, each in experiments.items()}
    summary, noise, along = (parts(key) or None for key in ("summary", "noise", "along"))
    return Together(setups), observed, summary, noise, along


class Experiments:
    """`Observations` for each experiment, with the same methods. Their summaries are joined."""

    def __init__(self, observed: Any, summary: Any, noise: Any, simulator: Any) -> None:
        setups = simulator.setups if isinstance(simulator, Together) else {}
        if not isinstance(observed, Mapping) or (setups and setups.keys() != observed.keys()):
            raise InputError("The data must be a dict with an entry for each experiment.")
        summaries, noises = _each(summary, observed, "summary"), _each(noise, observed, "noise")
        if noise is not None and (bare := [name for name in observed if name not in noises]):
            raise InputError(
                f"Experiment {bare[0]!r} has no noise model, and others have. Give each its own."
            )
        self.parts: dict[str, Observations] = {}
        for name, data in observed.items():
            own = setups[name].simulator if setups else None
            with _naming(name):
                self.parts[name] = Observations(data, summaries.get(name), noises.get(name), own)
        parts = self.parts.items()
        self.whole: Floats = np.concatenate([part.whole.ravel() for _, part in parts])
        self.whole.flags.writeable = False
        self.noise = None if noise is None else {name: part.noise for name, part in parts}
        self.notes = [f"Experiment {name!r}: {note}" for name, p in parts for note in p.notes]

    def ready(self, simulator: Any) -> Simulator:
        if not isinstance(simulator, Together):
            built: Simulator = simulator() if isinstance(simulator, type) else simulator
            return built
        setups = dict(simulator.setups)
        for name, setup in setups.items():
            with _naming(name):
                setups[name] = replace(setup, simulator=self.parts[name].ready(setup.simulator))
        return Together(setups)

    def arranged(self, output: Any) -> dict[str, Any]:
        outputs = self._outputs(output)[0]
        return self._of_each(lambda name, part: part.arranged(outputs[name]))

    def reduce(self, output: Any, params: Params | None) -> Reduced:
        outputs, extras = self._outputs(output)
        found = self._of_each(lambda name, part: part.reduce(outputs[name], params))
        for name, each in found.items():
            extras += [(f"{name}.{own}" if own else name, thing) for own, thing in each.extras]
        whole = np.concatenate([each.whole.ravel() for each in found.values()])
        log = None if self.noise is None else sum(each.log_likelihood for each in found.values())
        return Reduced(whole, log, extras)

    def check_noise(self, trials: list[Params]) -> None:
        self._of_each(lambda _, part: part.check_noise(trials))

    def log_likelihoods(self, summaries: Floats, values: Floats, layout: Layout) -> Floats:
        parts = self.parts.values()
        ends = np.cumsum([np.sum(~np.isnan(part.whole)) for part in parts])
        pieces = zip(parts, np.split(summaries, ends[:-1], axis=1), strict=True)
        return np.asarray(sum(part.log_likelihoods(own, values, layout) for part, own in pieces))

    def check_replicable(self) -> None:
        self._of_each(lambda _, part: part.check_replicable())

    def replicate(self, output: Any, params: Params, rng: np.random.Generator) -> dict[str, Any]:
        outputs = self._outputs(output)[0]
        return self._of_each(lambda name, part: part.replicate(outputs[name], params, rng))

    def with_gaps(self, data: Any) -> dict[str, Any]:
        return self._of_each(lambda name, part: part.with_gaps(data[name]))

    def treatment(self) -> list[Any]:
        return [part.order for part in self.parts.values() if part.order is not None]

    def _of_each(self, work: Callable[[str, Observations], Any]) -> dict[str, Any]:
        found = {}
        for name, part in self.parts.items():
            with _naming(name):
                found[name] = work(name, part)
        return found

    def _outputs(self, output: Any) -> tuple[dict[str, Any], list[tuple[str, Any]]]:
        """Each experiment's, and those that belong to none."""
        if not isinstance(output, Mapping):
            raise InputError("The output must be a dict with an entry for each experiment.")
        items = list(output.items())
        order = places(Names(list(self.parts)), Names(list(output)), "The simulator's output") or []
        own = {name: items[place][1] for name, place in zip(self.parts, order, strict=True)}
        return own, [(str(items[p][0]), items[p][1]) for p in others(order, len(items))]


def _each(stated: Any, observed: Mapping[str, Any], what: str) -> dict[str, Any]:
    if not isinstance(stated, Mapping):
        return {} if stated is None else dict.fromkeys(observed, stated)
    if stray := [name for name in stated if name not in observed]:
        raise InputError(f"There is a {what} for {stray[0]!r}, and no data of that name.")
    return dict(stated)
