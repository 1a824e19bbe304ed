"""The adjusted posterior that the command and the report show beside the ABC one.

Nobody has asked for it, so it may neither fail nor take long. Whether it is shown depends on the
run alone, never on the clock.
"""

import os
import warnings

from subsim_ray.adjust.choice import Adjustment
from subsim_ray.findings.diagnostics import misfit
from subsim_ray.findings.record import LOW_ESS, Findings
from subsim_ray.model.errors import InputError
from subsim_ray.results import adjust

# At these limits it took about 10 s of CPU on random linear models. A fit uses at most half of
# `_FITTED_ROWS`, so further simulations add little.
_MOST_VALUES, _MOST_ROWS, _MOST_DIMENSIONS = 5_000_000, 200_000, 50
_FITTED_ROWS, _MOST_SCORES = 20_000, 400_000
_SLOW = "it would take too long; in Python, result.adjusted() has no such limit"


def beside(result: Findings, *, keep: bool = False) -> Findings | None:
    """A finished ABC `result`, adjusted. Its `form` is "none" where that is not done, or no help.

    None if the environment turns it off. With `keep`, it is stored in the run folder.
    """
    if os.environ.get("SUBSIM_RAY_ADJUST") == "0":
        return None
    choice = adjust.read_kept(result) or _choice(result, keep)
    found = adjust.applied(result, choice)
    if choice.draws is not None and (ess := found.moments.ess.min()) < LOW_ESS:
        why = f"it is too uncertain to show, with an ESS of {ess:.0f}; result.adjusted() gives it"
        return adjust.applied(result, Adjustment("none", why))
    return found


def _choice(result: Findings, keep: bool) -> Adjustment:
    table, dimension = result.run.history.table, result.layout.dimension
    large = table.summary.size > _MOST_VALUES or len(table) > _MOST_ROWS
    if large or dimension > min(_MOST_DIMENSIONS, _MOST_SCORES / min(len(table), _FITTED_ROWS)):
        return Adjustment("none", _SLOW)
    if any(misfit.unreached(result)):
        return Adjustment("none", "the model does not reach the data")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            choice = adjust.chosen(result)
    except Exception as error:  # The user's constraint and priors are called at new places.
        why = f"it failed with {error!r:.200}"
        if result.problem is None and isinstance(error, InputError):
            why = "it needs your code: run the study again, which repeats no simulation"
        return Adjustment("none", why)
    if keep:
        adjust.keep(result, choice)
    return choice
