"""The adjusted posterior that the command and the report show beside the ABC one.

Nobody has asked for it, so it may neither fail nor take long.
"""

import os
import time
import warnings

from subsim_ray.adjust.choice import Adjustment
from subsim_ray.findings.diagnostics import misfit
from subsim_ray.findings.record import Findings
from subsim_ray.model.errors import InputError
from subsim_ray.results import adjust

# These are judgements. The sizes bound what is done between two looks at the clock.
_SECONDS = 20.0
_MOST_VALUES, _MOST_ROWS, _MOST_DIMENSIONS = 5_000_000, 200_000, 50
_BY_HAND = "in Python, result.adjusted() has no such limit"


def beside(result: Findings, *, keep: bool = False) -> Findings | None:
    """A finished ABC `result`, adjusted. Its `form` is "none" where that is not done, or no help.

    None if the environment turns it off. With `keep`, it is stored in the run folder.
    """
    if os.environ.get("SUBSIM_RAY_ADJUST") == "0":
        return None
    table, kept = result.run.history.table, adjust.read_kept(result)
    slow = Adjustment("none", f"it would take too long; {_BY_HAND}")
    if kept is not None:
        return adjust.applied(result, kept.choice or slow)
    large = table.summary.size > _MOST_VALUES or len(table) > _MOST_ROWS
    if large or result.layout.dimension > _MOST_DIMENSIONS:
        return adjust.applied(result, slow)
    if any(misfit.unreached(result)):
        return adjust.applied(result, Adjustment("none", "the model does not reach the data"))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            deadline = time.monotonic() + _SECONDS
            choice = adjust.chosen(result, lambda: time.monotonic() > deadline)
    except TimeoutError:
        choice = slow
    except Exception as error:  # The user's constraint and priors are called at new places.
        why = f"it failed with {error!r:.200}"
        if result.problem is None and isinstance(error, InputError):
            why = "it needs your code: run the study again, which repeats no simulation"
        return adjust.applied(result, Adjustment("none", why))
    if keep:
        adjust.keep(result, None if choice is slow else choice)
    return adjust.applied(result, choice)
