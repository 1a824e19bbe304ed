"""The stages of format 1, which keeps each as a kind, JSON values and arrays."""

import math
from typing import Any

import numpy as np

from subsim_ray.method.chains import TemperedPosterior
from subsim_ray.method.mcmc import MovesStage
from subsim_ray.method.prior_draws import DrawsStage
from subsim_ray.method.records import Population, Stage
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


def read_stage(kind: str, population: Population, found: dict[str, Any]) -> Stage:
    """`found` holds the values and the arrays."""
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


def stage_parts(stage: Stage) -> dict[str, Any]:
    """The inverse of `read_stage`."""
    found = {name: value for name, value in vars(stage).items() if name != "population"}
    if isinstance(stage, PriorStage):
        found["factor"] = 1.0
    elif isinstance(stage, DrawsStage):
        found["kept"] = [found.pop("asked"), found.pop("n_closest")]
    elif isinstance(stage, ChainsStage):
        bound, power = vars(stage.target).values()
        found["target"] = [None if math.isinf(bound) else bound, power]
    elif isinstance(stage, RoundStage):
        found["worth"] = found.pop("hits_ess")
        for fold, each in enumerate(found.pop("proposals")):
            rest = np.concatenate([[each.heavy], each.thinning.centre, each.thinning.spread])
            parts = vars(each.core) | {"rest": rest, "basis": each.basis}
            found |= {f"proposal{fold}.{n}": v for n, v in parts.items() if np.ndim(v)}
    return found
