"""Two random epidemics, each with its exact likelihood."""

import math
import random
from dataclasses import dataclass

import numpy as np
from scipy import sparse, stats

from subsim_ray.model.types import Floats, Ints, Params

VILLAGE = 500
STEPS = 12


@dataclass(frozen=True)
class Sir:
    """The Markov SIR epidemic by Gillespie's method: the susceptible and the infected, by time."""

    times: tuple[float, ...]
    start: tuple[int, int] = (254, 7)

    def __call__(self, params: Params, rng: np.random.Generator) -> Ints:
        uniform = random.Random(int(rng.integers(2**62))).random
        beta, gamma = params["beta"], params["gamma"]
        susceptible, infected = self.start

        def wait() -> float:
            rate = infected * (beta * susceptible + gamma)
            return -math.log(1 - uniform()) / rate if infected else math.inf

        event, states = wait(), []
        for time in self.times:
            while event <= time:
                if uniform() * (beta * susceptible + gamma) < gamma:
                    infected -= 1
                else:
                    susceptible, infected = susceptible - 1, infected + 1
                event += wait()
            states.append((susceptible, infected))
        return np.array(states)

    def log_likelihood(self, params: Params, data: Floats) -> float:
        """Solve the forward equation between each two observations, by uniformisation.

        Two observations fix how many were infected and removed between them, so every path stays
        in a small rectangle of those two counts. The rectangles are laid end to end, row by row.
        """
        states = np.vstack([self.start, data]).astype(int)
        height, width = 1 - np.diff(states[:, 0]), 1 - np.diff(states.sum(axis=1))
        sizes = height * width
        ends = np.cumsum(sizes)
        cells = np.arange(ends[-1])
        gap = np.repeat(np.arange(len(sizes)), sizes)
        caught, removed = np.divmod(cells - (ends - sizes)[gap], width[gap])
        exposure = np.maximum(states[gap, 1] + caught - removed, 0)
        exposure = exposure * np.diff(self.times, prepend=0.0)[gap]
        catching = params["beta"] * (states[gap, 0] - caught) * exposure
        removal = params["gamma"] * exposure
        pace = float((catching + removal).max())

        down, right = caught < height[gap] - 1, removed < width[gap] - 1
        rates = np.concatenate([pace - catching - removal, catching[down], removal[right]])
        to = np.concatenate([cells, (cells + width[gap])[down], cells[right] + 1])
        origin = np.concatenate([cells, cells[down], cells[right]])
        jump = sparse.csr_array((rates / pace, (to, origin)))

        most = int(pace + 6 * math.sqrt(pace) + (height + width).max())
        chances, arrived = ((caught == 0) & (removed == 0)).astype(float), np.zeros(len(sizes))
        for weight in stats.poisson.pmf(np.arange(most), pace):
            arrived += weight * chances[ends - 1]
            chances = jump @ chances
        return float(np.log(arrived).sum()) if arrived.all() else -math.inf


def chain_binomial(params: Params, rng: np.random.Generator) -> Ints:
    """The new cases of each step. Contacts fall off with time, and some cases come from outside."""
    susceptible, cases = VILLAGE, [1]
    for step in range(STEPS):
        cases.append(rng.binomial(susceptible, _risk(params, cases[-1], step)))
        susceptible -= cases[-1]
    return np.array(cases[1:])


def chain_binomial_log_likelihood(params: Params, data: Floats) -> float:
    risks = _risk(params, np.append(1, data[:-1]), np.arange(STEPS))
    return float(stats.binom.logpmf(data, VILLAGE - np.cumsum(data) + data, risks).sum())


def _risk(params: Params, infected: int | Floats, step: int | Ints) -> Floats:
    contacts = params["contacts"] * np.exp(-params["decline"] * step)
    return -np.expm1(-(contacts * infected + params["imports"]) / VILLAGE)
