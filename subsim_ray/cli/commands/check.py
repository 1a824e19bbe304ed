"""``subsim-ray check``: try a study's simulator a few times before paying for a run."""

from contextlib import nullcontext
from pathlib import Path

import click

from subsim_ray.cli.output import (
    ExitCode,
    json_option,
    print_json,
    stdout_to_stderr,
    study_argument,
)


@click.command("check")
@study_argument
@click.option(
    "--runs",
    type=click.IntRange(0, 1000),
    default=3,
    show_default=True,
    metavar="N",
    help="Trial runs. With 0, nothing is simulated.",
)
@click.option("--seed", type=click.IntRange(min=0), default=0, metavar="N", help="Other trials.")
@click.option(
    "--workers", type=click.IntRange(min=1), metavar="N", help="Estimate the time for so many."
)
@click.option("--full", is_flag=True, help="Show every line of the decks, and every value.")
@json_option
def command(
    path: Path, runs: int, seed: int, workers: int | None, full: bool, as_json: bool
) -> None:
    """Try the STUDY file (default: study.toml) with a few simulations on this machine.

    Shows the filled decks, the values read beside the observed ones, the time of a simulation and
    the expected cost of the study. The first trial is at the prior's medians, and the others are
    drawn from it. Of two or more, one is then made again with another seed, to see whether the
    simulator is deterministic, and if not, with its own, to see whether it repeats. The exit code
    is 3 if no trial succeeds.
    """
    from subsim_ray.cli import check_view as view
    from subsim_ray.study.cost import expected_cost, parallel_cost
    from subsim_ray.study.loading import load_study
    from subsim_ray.study.trials import Trials

    with stdout_to_stderr() if as_json else nullcontext():
        study = load_study(path)
        trials = Trials(study, max(runs, 1), seed)
        if not as_json:
            view.show_set_up(study, trials.filled, full)
        for index in range(runs):
            trials.run(index)
            if not as_json:
                view.show_trial(trials, index)
        trials.repeat()
    seconds = [trial.seconds for trial in trials.good]
    cost = expected_cost(study, seconds, workers)
    emulated = None
    if trials.suits_emulation:
        is_random = not trials.is_deterministic
        emulated = expected_cost(study, seconds, workers, emulate=True, is_random=is_random)
    parallel = parallel_cost(study, seconds, workers)
    if as_json:
        print_json(view.as_json(trials, cost, emulated, parallel))
    else:
        view.show_values(trials, full)
        view.show_conclusion(trials, cost, emulated, parallel)
    if runs and not trials.good:
        click.get_current_context().exit(ExitCode.SIMULATOR)
