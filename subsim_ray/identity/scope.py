"""The variables that a function of the user's refers to, and where each is kept."""

import contextlib
import importlib
import importlib.util
import itertools
import sys
from collections.abc import Collection, Iterator
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

from subsim_ray.identity.bytecode import nested_steps
from subsim_ray.identity.ownership import is_installed, is_users_module

UNREADABLE: Any = object()
"""In the place of a value that cannot be found without running the function."""

_BY_NAME = frozenset({"eval", "exec", "globals", "__import__", "import_module", "run_path"})
_WHEREABOUTS = frozenset({"__file__", "__name__", "__doc__", "__package__"})


class Variable(NamedTuple):
    """`name` is its key in `holder`, a namespace or a cell. `path` is how the code spells it."""

    path: str
    value: Any
    holder: Any
    name: str


def variables(function: FunctionType) -> Iterator[Variable]:
    """Globals, closed-over variables, defaults, and what it takes from the user's modules."""
    code, namespace = function.__code__, function.__globals__
    steps = list(nested_steps(code))
    attributes = {step.argument for step in steps if step.name in ("LOAD_ATTR", "IMPORT_FROM")}
    loaded, whole = set(), set()
    for step, following in itertools.pairwise(steps):
        if step.name in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF", "LOAD_ATTR"):
            if step.name in ("LOAD_GLOBAL", "LOAD_NAME"):
                loaded.add(step.argument)
            if following.name not in ("LOAD_ATTR", "STORE_ATTR", "COPY"):
                whole.add(step.argument)
    found = [
        Variable(name, namespace[name], namespace, name)
        for name in sorted(loaded - _WHEREABOUTS)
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
            level, names = (before.argument for before in steps[index - 2 : index])
            found += imported("." * level + step.argument, names or (), function)
    for name in sorted((loaded - namespace.keys() | attributes - {"eval"}) & _BY_NAME):
        found.append(Variable(f"what {name}() finds", UNREADABLE, function, name))
    for variable in found:
        yield from _narrowed(variable, attributes, whole, ())


def is_users_namespace(thing: Any) -> bool:
    """Whether it is a module of the user's, or a folder of them with no `__init__.py`."""
    if not isinstance(thing, ModuleType):
        return False
    own = vars(thing)
    if own.get("__file__") is None and "__path__" in own:
        return not any(map(is_installed, own["__path__"]))
    registered = sys.modules.get(own.get("__name__", "")) is thing
    if isinstance(file := own.get("__file__"), str) and not registered:
        return file.endswith(".py") and not is_installed(file)
    made = own.get("__spec__") is None and own.get("__file__") is None  # As by exec.
    return is_users_module(own.get("__name__")) or (made and "." not in own.get("__name__", ""))


def _narrowed(
    variable: Variable, attributes: Collection[str], whole: Collection[str], within: tuple[Any, ...]
) -> Iterator[Variable]:
    """Of a module, only the attributes that the code names, unless it hands the module on."""
    module = variable.value
    if not is_users_namespace(module) or variable.name in whole or "__dict__" in attributes:
        yield variable
    elif module not in within:
        for name in sorted((vars(module).keys() & attributes) - _WHEREABOUTS):
            inner = Variable(f"{variable.path}.{name}", vars(module)[name], vars(module), name)
            yield from _narrowed(inner, attributes, whole, (*within, module))


def imported(name: str, members: Collection[str], function: FunctionType) -> list[Variable]:
    """A module of the user's that a function imports is imported now. A library is left alone."""
    try:
        name = importlib.util.resolve_name(name, function.__globals__.get("__package__"))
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
