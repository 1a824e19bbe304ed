"""How often the learned likelihood's 95% intervals hold the truth, by `calibrate`.

Each trial is a whole run on data from the prior, so a case costs as much as --trials runs. The run
folders are kept: the same command goes on after an interruption, and more trials add to them.
"""

import math
import warnings
from unittest import mock

import subsim_ray as ss
from benchmarks.problems.random_simulators import CASES
from benchmarks.random_simulators import records
from benchmarks.tables import markdown
from subsim_ray.method.likelihood import calibration


def main() -> None:
    parser = records.new_parser(__doc__)
    usual = ["chain_binomial", "ma2", "laplace_decay"]
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=usual)
    parser.add_argument("--trials", type=int, default=50)
    parser.add_argument("--budget", type=int, default=1000, help="the calls of each trial")
    parser.add_argument("--structure", help="force this form, such as a wrong one")
    parser.add_argument("--unwidened", action="store_true", help="the control: never widen")
    options = parser.parse_args()
    settings = {"emulate": True, "max_simulations": options.budget, "structure": options.structure}
    if options.unwidened:
        mock.patch.object(calibration, "best_power", return_value=1.0).start()
    variant = f"{options.budget}.{options.structure}{'.unwidened' * options.unwidened}"
    warnings.simplefilter("ignore", ss.ResultWarning)
    lines = []
    for name in options.cases:
        found = ss.calibrate(
            CASES[name].problem,
            options.trials,
            settings=settings,
            seed=0,
            backend="serial",
            run_dir=options.out / "calibration" / f"{name}.{variant}",
        )
        coverage, facts = found.coverage(0.95), found.facts()
        error = math.sqrt(0.95 * 0.05 / max(found.n_trials, 1))
        each = ", ".join(f"{label} {share:.0%}" for label, share in coverage.items())
        mean = f"{sum(coverage.values()) / len(coverage):.1%}"
        said = facts["runs with a warning"], found.finding
        lines.append([name, facts["trials"], mean, f"{each} (each ± {error:.0%})", *said])
    print(markdown(["case", "trials", "covered", "by parameter", "warned", "finding"], lines))


if __name__ == "__main__":
    main()
