"""From a problem to its presentation."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from subsim_ray.model.account import Account
from subsim_ray.model.data.containers import has_names, numbers
from subsim_ray.model.data.experiments import Experiments, Together
from subsim_ray.model.data.names import Labelled
from subsim_ray.model.data.observations import Observations
from subsim_ray.model.data.origins import Origin, key_of, origin_of
from subsim_ray.model.distributions.quantiles import is_distribution
from subsim_ray.model.labels import OBSERVED, SUMMARY, Labels
from subsim_ray.model.layout import Tied
from subsim_ray.model.noise import Noise
from subsim_ray.model.prior import Prior
from subsim_ray.model.problem import Problem
from subsim_ray.presentation.code import account_of, call, spelt
from subsim_ray.presentation.records import Measured, Presentation, Series
from subsim_ray.presentation.series import series_of

_FEW_VALUES = 6


def presentation_of(problem: Problem) -> Presentation:
    labels, shared = Labels(problem.labels, problem.units), problem.prior.account
    priors = {}
    for name, recipe in problem.prior.recipes().items():
        own = _prior(problem.prior, name, recipe)
        priors[name] = problem.prior.written.get(name, own.facts["prior"])
        shared |= Account(files=own.files)
    if problem.has_data and problem.noise is None:
        named = isinstance(problem.distance, str)
        distance = Account({"distance": str(problem.distance)})
        shared |= distance if named else account_of("distance", problem.distance)
    if problem.constraint is not None:
        shared |= account_of("constraint", problem.constraint)
    several = isinstance(problem.data, Experiments)
    parts = problem.data.parts if isinstance(problem.data, Experiments) else {"": problem.data}
    experiments = {}
    for name, part in parts.items():
        along = problem.along
        along = along.get(name) if several and isinstance(along, Mapping) else along
        experiments[str(name)] = _measured(problem, name, part, along, labels)
    return Presentation(labels, shared, priors, experiments)


def recipe_in_words(recipe: dict[str, Any] | None) -> str:
    """An entry of a prior, from its plain data."""
    if recipe is None:
        return "defined by your code"
    if "source" in recipe:
        return str(recipe["source"])
    if "value" in recipe:
        return f"constant: {spelt(recipe['value'])}"
    if "tied" in recipe:
        return f"tied: {_tie(Tied(recipe['tied'], recipe['scale'], recipe['offset']))}"
    return call(f"stats.{recipe['family']}", keywords=recipe["arguments"])


def noise_in_words(name: str, settings: Mapping[str, Any] | None) -> str:
    """A built-in noise model, from its name and its `recipe`."""
    parts = [f"{key} = {_setting(value)}" for key, value in (settings or {}).items()]
    return f"{name}: {'; '.join(parts)}" if parts else name


def count_in_words(values: Any) -> str:
    count, missing = np.size(values), int(np.isnan(values).sum())
    return f"{count:,} value{'s' * (count != 1)}" + f", {missing:,} of them missing" * (missing > 0)


def _prior(prior: Prior, name: str, recipe: dict[str, Any] | None) -> Account:
    stated = prior[name]
    if recipe and "family" in recipe and hasattr(stated, "kwds"):
        return Account({"prior": call(f"stats.{recipe['family']}", stated.args, stated.kwds)})
    if recipe is not None:
        return Account({"prior": recipe_in_words(recipe)})
    if is_distribution(stated):
        family = getattr(stated, "dist", stated)
        if hasattr(family, "xk"):
            return Account({"prior": call("choice", (), {"of": family.xk, "weights": family.pk})})
        if type(stated).__module__.startswith("scipy") and not hasattr(stated, "ppf"):
            return Account({"prior": spelt(str(stated))})  # SciPy's newer classes spell themselves.
        stated = type(family)
    return account_of("prior", stated)


def _tie(tie: Tied) -> str:
    offset = f" {'+-'[tie.offset < 0]} {abs(tie.offset):g}" if tie.offset else ""
    return f"{f'{tie.scale:g} × ' * (tie.scale != 1)}{tie.to}{offset}"


def _setting(value: Any) -> str:
    if isinstance(value, str):
        return f"the parameter {value}"
    if np.asarray(value, dtype=object).size <= _FEW_VALUES or isinstance(value[0], str):
        return spelt(value)
    try:
        array = np.asarray(value, dtype=float)
    except ValueError:  # Parameters among the numbers.
        return spelt(value)
    known = array[~np.isnan(array)]
    if not len(known):
        return "none"
    span = f"{known.min():.4g} to {known.max():.4g}" if np.ptp(known) else f"{known[0]:.6g}"
    return f"{span} ({len(known):,} value{'s' * (len(known) > 1)})"


def _measured(
    problem: Problem, name: str, part: Observations, along: Any, labels: Labels
) -> Measured:
    simulator, settings = problem.simulator, {}
    if isinstance(simulator, Together):
        simulator, settings = simulator.setups[name].simulator, simulator.setups[name].settings
    account = account_of("simulator", simulator)
    if settings:
        stated = {k: _tie(v) if isinstance(v, Tied) else v for k, v in settings.items()}
        for key, value in stated.items():
            stated[key] = account_of(key, value).facts[key] if callable(value) else value
        account |= Account({"settings": spelt(stated)})
    summary = Account() if part.summary is None else account_of("summary", part.summary)
    if not problem.has_data:
        return Measured(account | summary, [])

    origin = origin_of(part.observed, problem.origins.get(name))
    key = key_of(part.observed)
    data = _data(part.observed, key, origin)
    account |= Account({"data": data.facts["data"]})
    if part.summary is not None:
        giving = f"{summary.facts['summary']}, giving {count_in_words(part.whole)}"
        account |= summary | Account({"summary": giving})
    if isinstance(part.noise, Noise) and (recipe := part.noise.recipe()) is not None:
        account |= Account({"noise": noise_in_words(part.noise.name, recipe)})
    elif part.noise is not None:
        account |= account_of("noise", part.noise)
    account |= data  # With the columns and files of the noise, which follow it.

    if along is None and not (origin and origin.along) and not has_names(part.observed):
        along = _implied_positions(part, simulator)
    raw: list[Series] = []
    hidden, count = 0, int(np.sum(~np.isnan(part.whole)))
    if key:
        raw, hidden = series_of(part.observed, OBSERVED, labels, along, origin, str(name))
    if part.summary is None:
        return Measured(account, raw, [], hidden, count)
    along, origin = (along, origin) if key and _is_pointwise(part) else (None, None)
    origin = origin and replace(origin, columns=())
    compared, hidden = series_of(part.form, SUMMARY, labels, along, origin, str(name))
    return Measured(account, compared, raw, hidden, count)


def _data(observed: Any, key: str, origin: Origin | None) -> Account:
    if not key:
        return Account({"data": f"a {type(observed).__name__}, given in Python"})
    count = count_in_words(numbers(observed))
    if origin is not None:
        return origin.account | Account({"data": f"{count}, from {origin.account.facts['data']}"})
    keys = list(observed) if isinstance(observed, Mapping) else getattr(observed, "columns", None)
    if has_names(observed) and not isinstance(observed, Labelled) and keys is not None:
        count += f", of {spelt([str(name) for name in keys])[1:-1]}"
    parts = observed.items() if isinstance(observed, Mapping) else ()
    read = {name: own.account for name, part in parts if (own := origin_of(part))}
    files = tuple(file for account in read.values() for file in account.files)
    texts = [f"; {name} from {account.facts['data']}" for name, account in read.items()]
    return Account({"data": f"{count}, given in Python (digest {key[:12]}){''.join(texts)}"}, files)


def _implied_positions(part: Observations, simulator: Any) -> Any:
    """The noise's times, or the simulator's names for its values, where they suit the data."""
    times: Any = getattr(part.noise, "times", None) if isinstance(part.noise, Noise) else None
    if part.summary is None and np.ndim(times) == 1:
        return times
    names = getattr(simulator, "output_names", None)
    return list(map(str, names)) if isinstance(names, list | tuple) else None


def _is_pointwise(part: Observations) -> bool:
    """Whether the summary only rescales each value, as a logarithm does, which keeps its place."""
    if (data := numbers(part.observed)).shape != part.whole.shape:
        return False
    before, after = (np.argsort(each, axis=None, kind="stable") for each in (data, part.whole))
    return data.size > 2 and np.array_equal(before, after)
