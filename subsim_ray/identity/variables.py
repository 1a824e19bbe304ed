"""The variables that a function of the user's refers to, and where each is kept."""

import contextlib
import importlib
import importlib.util
import itertools
import sys
from collections.abc import Collection, Iterator
from types import FunctionType
from typing import Any, NamedTuple

from subsim_ray.identity.bytecode import nested_steps
from subsim_ray.identity.ownership import is_installed, is_users_namespace

UNREADABLE: Any = object()
"""Stands for a value that cannot be found without running the function."""

_READ_GLOBAL = ("LOAD_GLOBAL", "LOAD_NAME")
_READ_ATTRIBUTE = ("LOAD_ATTR", "IMPORT_FROM", "LOAD_SUPER_ATTR")
_READ_NOTHING = (
    *("STORE_GLOBAL", "STORE_NAME", "STORE_ATTR", "IMPORT_NAME"),
    *("DELETE_GLOBAL", "DELETE_NAME", "DELETE_ATTR"),
)
_DYNAMIC_LOOKUPS = frozenset({"eval", "exec", "globals", "__import__", "import_module", "run_path"})
_MODULE_METADATA = frozenset({"__file__", "__name__", "__doc__", "__package__"})


class Variable(NamedTuple):
    """Something that a function refers to, which its code spells as `path`.

    `name` is its key in `holder`, which is a namespace, a cell, or the function for a default.
    """

    path: str
    value: Any
    holder: Any
    name: str


def variables(function: FunctionType) -> Iterator[Variable]:
    """Its globals, closed-over variables and defaults, and what it takes from the user's modules.

    An instruction that is not known here is taken to use its name in every way, so a new Python
    can only make more things count.
    """
    code, namespace = function.__code__, function.__globals__
    steps = list(nested_steps(code))
    named = [step for step in steps if step.has_name and step.name not in _READ_NOTHING]
    attributes = {step.argument for step in named if step.name not in _READ_GLOBAL}
    loaded = {step.argument for step in named if step.name not in _READ_ATTRIBUTE}
    whole = {
        step.argument
        for step, following in itertools.pairwise(steps)
        if (step.name.endswith("DEREF") or step.has_name)
        and step.name not in (*_READ_NOTHING, "STORE_DEREF", "IMPORT_FROM")
        and following.name not in ("LOAD_ATTR", "STORE_ATTR", "COPY")
    }
    found = [
        Variable(name, namespace[name], namespace, name)
        for name in sorted(loaded - _MODULE_METADATA)
        if name in namespace
    ]
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # Not assigned yet.
            found.append(Variable(name, cell.cell_contents, cell, name))
    positional = code.co_varnames[: code.co_argcount]
    defaults = dict(zip(positional[::-1], (function.__defaults__ or ())[::-1], strict=False))
    for name, value in (defaults | (function.__kwdefaults__ or {})).items():
        found.append(Variable(name, value, function, f"{name}="))
    for index, step in enumerate(steps):
        if step.name == "IMPORT_NAME":
            level, members = (before.argument for before in steps[index - 2 : index])
            found += _imported(step.argument, level, members or (), function)
    for name in sorted((loaded - namespace.keys() | attributes - {"eval"}) & _DYNAMIC_LOOKUPS):
        found.append(Variable(f"what {name}() finds", UNREADABLE, function, name))
    for variable in found:
        yield from _narrowed(variable, attributes, whole, ())


def _narrowed(
    variable: Variable, attributes: Collection[str], whole: Collection[str], within: tuple[Any, ...]
) -> Iterator[Variable]:
    """Replace a user's module by the attributes that the code names, unless it is used `whole`."""
    module = variable.value
    if not is_users_namespace(module) or variable.name in whole or "__dict__" in attributes:
        yield variable
    elif module not in within:
        for name in sorted((vars(module).keys() & attributes) - _MODULE_METADATA):
            inner = Variable(f"{variable.path}.{name}", vars(module)[name], vars(module), name)
            yield from _narrowed(inner, attributes, whole, (*within, module))


def _imported(name: str, level: int, members: Any, function: FunctionType) -> list[Variable]:
    """Import a module of the user's that a function imports as it runs. Libraries are skipped."""
    try:
        name = importlib.util.resolve_name(
            "." * level + name, function.__globals__.get("__package__")
        )
        top = name.partition(".")[0]
        if top in sys.modules:
            own = is_users_namespace(sys.modules[top])
        elif (spec := importlib.util.find_spec(top)) is None:
            raise ModuleNotFoundError(top)
        else:
            places = [spec.origin] if spec.has_location else spec.submodule_search_locations or []
            own = any(not is_installed(str(place)) for place in places) and top != "subsim_ray"
        if not own:
            return []
        module = __import__(name, fromlist=list(members))
    except (Exception, SystemExit):
        return [Variable(f"the module {name}", UNREADABLE, function, name)]
    return [Variable(module.__name__, module, function, "" if members else top)]
