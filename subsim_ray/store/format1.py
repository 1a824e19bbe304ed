"""Reading the checkpoints of format 1, which are left as they are when a run is resumed."""

import json
import math
from typing import Any

import numpy as np

from subsim_ray.method.chains import TemperedPosterior
from subsim_ray.method.mcmc import MovesStage
from subsim_ray.method.prior_draws import DrawsStage
from subsim_ray.method.records import Population, SimulationTable, Stage
from subsim_ray.method.refine.proposal import Proposal, Thinning
from subsim_ray.method.refine.records import ChainsStage, RefinedStage, RoundStage
from subsim_ray.method.subsim.levels import LevelStage, PriorStage
from subsim_ray.method.subsim.method import WithinStage
from subsim_ray.method.subsim.tuning import TrialStage
from subsim_ray.stats.mixture import Mixture

# Format 1 does not store these parts of a proposal.
_DEGREES, _STAKES = 4.0, (0.08, 9.0)
_STAGES = (PriorStage, LevelStage, TrialStage, WithinStage, DrawsStage, MovesStage)
_BY_KIND = {stage.kind: stage for stage in (*_STAGES, RefinedStage, RoundStage, ChainsStage)}


def read_checkpoint(
    arrays: dict[str, Any],
) -> tuple[Stage, SimulationTable, tuple[str, ...]] | None:
    """The stage, its simulations and the messages of its failures; None if some is missing."""

    def part(prefix: str) -> dict[str, Any]:
        own = {name: array for name, array in arrays.items() if name.startswith(prefix)}
        return {name[len(prefix) :]: a if a.shape else float(a) for name, a in own.items()}

    try:
        notes = json.loads(arrays["notes"].tobytes())
        population = Population(**part("population."))
        stage = _stage(notes["kind"], population, notes["info"] | part("stage."))
        return stage, SimulationTable(**part("simulations.")), tuple(notes["failures"])
    except (KeyError, TypeError):
        return None


def _stage(kind: str, population: Population, found: dict[str, Any]) -> Stage:
    if kind == "prior":
        del found["factor"]
    elif "kept" in found:
        found["asked"], found["n_closest"] = found.pop("kept")
    elif kind == "chains":
        bound, power = found["target"]
        found["target"] = TemperedPosterior(math.inf if bound is None else bound, power)
    elif kind == "round":
        found["proposals"] = tuple(_proposal(found, n) for n in range(len(found["attempts"])))
        found["hits_ess"] = found.pop("worth")
        found |= {name: tuple(found[name]) for name in ("attempts", "constraint_trials")}
    return _BY_KIND[kind](population, **found)


def _proposal(found: dict[str, Any], fold: int) -> Proposal:
    names = ("weights", "means", "factors", "rest", "basis")
    weights, means, factors, rest, basis = (found.pop(f"proposal{fold}.{n}", None) for n in names)
    centre, spread = np.split(rest[1:], 2)
    thinning = Thinning(centre, spread, *_STAKES)
    return Proposal(Mixture(weights, means, factors), float(rest[0]), _DEGREES, thinning, basis)
