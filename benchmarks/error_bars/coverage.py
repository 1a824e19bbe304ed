"""Plain ABC-SubSim against exact answers: bias, and whether the stated intervals are right."""

import argparse
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

import subsim_ray as ss
from benchmarks.problems.exact import CASES, Case
from benchmarks.tables import markdown


@dataclass(frozen=True)
class Estimates:
    """Errors from the truth over repeated runs, and the standard errors that the runs stated."""

    errors: np.ndarray
    stated: np.ndarray

    @property
    def bias(self) -> float:
        """In standard errors of the average."""
        return float(self.errors.mean() / self.errors.std(ddof=1) * np.sqrt(len(self.errors)))

    @property
    def coverage(self) -> float:
        return float(np.mean(np.abs(self.errors) <= 1.96 * self.stated))

    @property
    def width(self) -> float:
        """The stated error over the real one."""
        return float(np.sqrt(np.nanmean(self.stated**2) / np.mean(self.errors**2)))


def repeat(case: Case, runs: int, **options: Any) -> list[ss.Result]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ss.ResultWarning)
        options |= {"tolerance": case.tolerance, "backend": "serial", "progress": False}
        return [ss.sample(case.problem, seed=seed, **options) for seed in range(runs)]


def means(case: Case, results: list[ss.Result]) -> Estimates:
    found = np.array([(result.moments.mean[0], result.moments.error[0]) for result in results])
    return Estimates(found[:, 0] - case.mean, found[:, 1])


def log_evidences(case: Case, results: list[ss.Result]) -> Estimates:
    found = np.array([(result.log_evidence, result.log_evidence_se) for result in results])
    return Estimates(found[:, 0] - case.log_evidence, found[:, 1])


def row(name: str, runs: int, n_samples: int) -> list[str]:
    case = CASES[name]()
    results = repeat(case, runs, n_samples=n_samples)
    mean, log = means(case, results), log_evidences(case, results)
    ratio = np.exp(log.errors)
    return [
        name,
        f"{mean.errors.mean() / case.sd:+.3f} ± {mean.errors.std() / case.sd / runs**0.5:.3f}",
        f"{np.mean([result.moments.sd[0] for result in results]) / case.sd:.2f}",
        f"{mean.coverage:.1%}",
        f"{mean.width:.2f}",
        f"{ratio.mean():.3f} ± {ratio.std() / runs**0.5:.3f}",
        f"{log.coverage:.1%}",
        f"{log.width:.2f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--n-samples", type=int, default=1000)
    options = parser.parse_args()
    header = ["problem", "bias of mean, in sd", "sd / exact", "mean covered", "stated / real"]
    header += ["evidence / exact", "log evidence covered", "stated / real"]
    print(markdown(header, [row(name, options.runs, options.n_samples) for name in CASES]))


if __name__ == "__main__":
    main()
