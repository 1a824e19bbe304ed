"""A result for ArviZ: its groups as xarray data sets, and those as netCDF."""

import math
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subsim_ray._version import __version__
from subsim_ray.findings.record import Findings
from subsim_ray.model.errors import InputError
from subsim_ray.model.types import Floats
from subsim_ray.report.files import Where, creating, optional, target
from subsim_ray.report.tables import (
    equal_places,
    is_even,
    sample_outcomes,
    simulation_columns,
    unused,
    with_derived,
)

_OURS = ("chain", "draw", "sample", "simulation")


def to_arviz(result: Findings, *, simulations: bool) -> Any:
    arviz = optional("arviz", "arviz")
    groups = _groups(result, simulations=simulations)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return optional("xarray", "arviz").DataTree.from_dict(groups)


def to_netcdf(result: Findings, path: Where, *, simulations: bool) -> Path:
    path = target(path, "netCDF", ".nc", ".netcdf")
    for package in ("xarray", "h5netcdf", "h5py"):
        optional(package, "arviz")
    groups = _groups(result, simulations=simulations)
    with creating(path) as file, tempfile.TemporaryDirectory() as folder:
        # HDF5 locks and reopens its file, which a network disk may refuse.
        draft = Path(folder, "draft.nc")
        for name, group in groups.items():
            numeric = [key for key, column in group.items() if column.dtype.kind in "fi"]
            packed = {key: {"zlib": True} for key in numeric if group[key].size > 1000}
            mode = "a" if draft.exists() else "w"
            group.to_netcdf(draft, mode, group=name, engine="h5netcdf", encoding=packed)
        with draft.open("rb") as finished:
            shutil.copyfileobj(finished, file)
    return path


def _groups(result: Findings, *, simulations: bool) -> dict[str, Any]:
    if not len(result.weights):
        raise InputError(
            "This run has no samples yet. Its simulations can be exported as a table: "
            'to_csv(path, "simulations"), or subsim-ray export --table simulations.'
        )
    # Only ABC-MCMC has chains in ArviZ's sense.
    places = equal_places(result).reshape(result.view.long_chains or 1, -1)
    table, problem = result.run.history.table, result.run.manifest.problem
    (main, beside), by_draw = result.view.arviz_groups, ("chain", "draw")
    derived = with_derived({}, result.sample_derived, places)
    groups = {main: _data_set(result, by_draw, result.values[places], derived)}
    if outcomes := sample_outcomes(result, places):
        groups[beside] = _data_set(result, by_draw, None, outcomes)
    if result.is_posterior:
        observed = {"summary": ("summary_dim_0", problem.observed_summary)}
        groups["observed_data"] = optional("xarray", "arviz").Dataset(observed)
    elif data := result.view.observed_outcomes():
        groups["observed_data"] = _data_set(result, (), None, data)
    if not is_even(result.weights):
        own = {"weight": result.weights, **sample_outcomes(result)}
        own = with_derived(own, result.sample_derived)
        groups["weighted_samples"] = _data_set(result, ("sample",), result.values, own)
    if simulations:
        own = simulation_columns(result) | (
            {"summary": table.summary[:]} if result.is_posterior else {}
        )
        groups["simulations"] = _data_set(result, ("simulation",), table.values, own)
    groups[main].attrs |= _attributes(result)
    return groups


def _data_set(
    result: Findings,
    dimensions: tuple[str, ...],
    values: Floats | None,
    own: Mapping[str, NDArray[Any]] | None = None,
) -> Any:
    """The parameters in `values`, whose last axis is flat, and then some other arrays."""
    variables: dict[str, Any] = {}
    if values is not None:
        for parameter, name in zip(result.layout, _names(result), strict=True):
            array = values[..., parameter.columns].reshape(*values.shape[:-1], *parameter.shape)
            axes = [f"{name}_dim_{axis}" for axis in range(len(parameter.shape))]
            stated = _shown(result, parameter.name, renamed=name != parameter.name)
            typed = array.astype(int if parameter.integer else float)
            variables[name] = ([*dimensions, *axes], typed, stated)
    for name, array in (own or {}).items():
        stated, name = _shown(result, name), unused(_plain(name), {*variables, *dimensions, "."})
        axes = [f"{name}_dim_{axis}" for axis in range(array.ndim - len(dimensions))]
        variables[name] = ([*dimensions, *axes], array, stated)
    found = optional("xarray", "arviz").Dataset(variables)
    return found.assign_coords({name: np.arange(size) for name, size in found.sizes.items()})


def _shown(result: Findings, name: str, *, renamed: bool = False) -> dict[str, str]:
    """A variable's label and unit, as netCDF's conventions have them."""
    found = {"long_name": result.labels.label(name) or name * renamed}
    return {k: text for k, text in (found | {"units": result.labels.unit(name)}).items() if text}


def _names(result: Findings) -> list[str]:
    """The parameters' names, changed only where netCDF or ArviZ cannot take them."""
    stated = [parameter.name for parameter in result.layout]
    reserved = {*_OURS, "."}
    reserved |= {f"{p.name}_dim_{axis}" for p in result.layout for axis in range(len(p.shape))}
    names: list[str] = []
    for name in stated:
        plain = _plain(name)
        if plain != name or name in reserved:
            plain = unused(plain, {*reserved, *stated, *names})
        names.append(plain)
    return names


def _plain(name: str) -> str:
    return "".join(c if c.isprintable() and c != "/" else "_" for c in name) or "_"


def _attributes(result: Findings) -> dict[str, Any]:
    figures = {name: getattr(result, name) for name in result.view.answer}
    return {
        "inference_library": "subsim_ray",
        "inference_library_version": __version__,
        "created_at": result.run.manifest.created,
        "method": result.run.manifest.method,
        "seed": str(result.seed),  # It may not fit in 64 bits.
        "stop_reason": result.stop_reason,
        "n_simulations": result.n_simulations,
        "warnings": "\n".join(result.warnings),
        **{name: value for name, value in figures.items() if not math.isnan(value)},
    }
