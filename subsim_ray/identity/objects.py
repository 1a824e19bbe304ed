"""Taking any object apart into a label and the things that it holds.

Pickle's protocol is the general way in. The commonest objects of NumPy, SciPy and pandas are read
through their public attributes instead, which stay the same when a library is upgraded.
"""

import collections
import copyreg
import ctypes
import dataclasses
import enum
import inspect
import io
import sys
import threading
import types
import weakref
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from subsim_ray.identity.inspection import (
    attributes_of,
    compiled_file,
    file_digest,
    is_ours,
    is_plain,
    name_of,
    package_of,
    wrapped,
)
from subsim_ray.identity.ownership import is_users_function, is_users_module


@dataclass
class Parts:
    """An object as the walk sees it: a label for its type, and the things that it holds."""

    label: str
    attributes: dict[str, Any] = field(default_factory=dict)
    items: Any = None
    """A dict, a list, a set or an array."""
    inner: Any = None
    """What it wraps or is made from, which has no name of its own."""
    unreadable: bool = False


# Loggers, locks and the like, whose state is no setting of a model: by package, or by class.
_PLUMBING = frozenset(
    {"logging", "loguru", "tqdm", "rich", "threading", "_thread", "queue", "_queue", "_abc"}
    | {"concurrent", "multiprocessing", "tempfile", "typing", "os._Environ", "itertools.count"}
    | {"_csv.writer"}
)
# The attributes that define an object of each of these classes.
_PUBLIC_STATE = {
    "scipy.cKDTree": ("data", "leafsize", "boxsize"),
    "scipy.PPoly": ("c", "x", "extrapolate", "axis"),
    "scipy.BSpline": ("t", "c", "k", "extrapolate", "axis"),
    "scipy.RegularGridInterpolator": ("grid", "values", "method", "bounds_error", "fill_value"),
    "scipy.multivariate_normal_frozen": ("mean", "cov", "random_state"),
    "scipy.UnivariateSpline": ("_eval_args", "ext"),
    "scipy.Delaunay": ("points", "simplices"),
    "scipy.rv_frozen": ("dist", "args", "kwds"),
    "scipy.gaussian_kde": ("dataset", "weights", "covariance"),
    "numpy.vectorize": ("pyfunc", "otypes", "excluded", "signature"),
    "functools.partial": ("func", "args", "keywords"),
    "functools.partialmethod": ("func", "args", "keywords"),
    "functools.cached_property": ("func",),
    "builtins.property": ("fget", "fset"),
    "builtins.staticmethod": ("__func__",),
    "builtins.classmethod": ("__func__",),
    "subsim_ray.Problem": ("prior", "observed", "summary", "distance", "constraint", "noise"),
    "re.Pattern": ("pattern", "flags"),
}
# Python 3.14 makes the last two from annotations, as if the user had written them.
_IGNORED_METHODS = ("__repr__", "__str__", "__annotate__", "__annotate_func__")
_MADE_BY_PYTHON = frozenset(
    {"__init__", "__new__", "__eq__", "__hash__", "__setattr__", "__delattr__", "__getnewargs__"}
    | {"__lt__", "__le__", "__gt__", "__ge__"}
)


def unwrapped(thing: Any) -> Any:
    """The simulator inside a `PythonSimulator` that adds no arguments; anything else as it is."""
    while is_ours(thing) and name_of(type(thing)) == "subsim_ray.PythonSimulator":
        if not callable(inner := thing.fingerprint()):
            break
        thing = inner
    return thing


def take_apart(thing: Any) -> Parts:
    """The parts of anything but a plain value, a module, or a function of the user's."""
    kind = type(thing)
    try:
        parts = (
            _of_class(thing)
            if issubclass(kind, type)
            else _of_known_type(thing) or _by_pickling(thing)
        )
    except Exception:
        parts = Parts(name_of(kind), attributes_of(thing), unreadable=True)
    if is_users_module(kind.__module__):
        parts.label = ""  # The name of a class is no more part of it than that of a function.
        parts.attributes = {**attributes_of(thing), **parts.attributes, "__class__": kind}
        if is_ours(thing) or isinstance(thing, enum.Enum):
            parts.attributes = {
                name: value
                for name, value in parts.attributes.items()
                if name == "__class__" or not name.startswith("_")
            }
    return parts


def _of_class(kind: type) -> Parts:
    """A library's class is known by its name, and the user's by its members and bases."""
    if not is_users_module(kind.__module__):
        return Parts(name_of(kind), inner=compiled_file(kind.__module__))
    found = {
        name: value for name, value in vars(kind).items() if _is_users_member(kind, name, value)
    }
    if issubclass(kind, enum.Enum):
        found = {name: value for name, value in found.items() if not name.startswith("_")}
        found |= {name: member.value for name, member in kind.__members__.items()}
    if dataclasses.is_dataclass(kind):
        missing = dataclasses.MISSING
        found["fields"] = [
            (f.name, *(d for d in (f.default, f.default_factory) if d is not missing))
            for f in dataclasses.fields(kind)
        ]
    for name, stated in vars(kind).get("__pydantic_fields__", {}).items():
        found[name] = None if stated.is_required() else (stated.default, stated.default_factory)
    return Parts("class", found, inner=[b for b in kind.__bases__ if b is not object] or None)


def _is_users_member(kind: type, name: str, value: Any) -> bool:
    """Whether the user wrote this member of a class, and it can bear on an answer."""
    if name.startswith("__") and name.endswith("__"):
        function = value.__func__ if isinstance(value, staticmethod | classmethod) else value
        if name in _IGNORED_METHODS or not is_users_function(inspect.unwrap(function)):
            return False
        made = "__dataclass_fields__" in vars(kind) or "_fields" in vars(kind)
        generated = name in _MADE_BY_PYTHON and inspect.unwrap(function).__code__.co_filename
        return not (made and generated == "<string>")
    slots = ("member_descriptor", "getset_descriptor", "_tuplegetter", "_abc_data")
    return type(value).__name__ not in slots and name not in ("_make", "_replace", "_asdict")


def _of_known_type(thing: Any) -> Parts | None:
    """The parts of an array, a container or another common type. None for any other type."""
    kind = type(thing)
    label = name_of(kind)
    if is_ours(thing):
        return Parts("", inner=thing.fingerprint())
    if isinstance(thing, enum.Enum):
        return Parts(label, inner=(thing.name, thing.value))
    if isinstance(thing, np.ma.MaskedArray):
        return Parts(
            "masked", {"mask": np.ma.getmaskarray(thing)}, thing.filled(thing.dtype.type())
        )
    if isinstance(thing, np.ndarray):
        return Parts(label, attributes_of(thing), np.asarray(thing))
    if isinstance(thing, np.generic):
        return Parts("number", items=np.asarray(thing))
    if isinstance(thing, np.dtype | range | slice | types.EllipsisType):
        return Parts(repr(thing))
    if isinstance(thing, dict | types.MappingProxyType):
        factory = thing.default_factory if isinstance(thing, collections.defaultdict) else None
        return Parts("dict", items=dict(thing.items()), inner=factory)
    if isinstance(thing, list | tuple | collections.deque):
        return Parts(label, items=list(thing), inner=getattr(thing, "maxlen", None))
    if isinstance(thing, set | frozenset):
        return Parts("set", items=set(thing))
    return _of_library(thing, label)


def _of_library(thing: Any, label: str) -> Parts | None:
    kind = type(thing)
    family = [name_of(owner) for owner in kind.__mro__]
    if isinstance(thing, threading.local):
        return Parts(label, dict(vars(thing)))
    if isinstance(thing, weakref.ref):
        return Parts(label, inner=thing())
    if "numpy.NpzFile" in family or label == "numba.Dict":
        return Parts(label, items=dict(thing))
    if label == "numba.List":
        return Parts(label, items=list(thing))
    if "scipy.SuperLU" in family or label == "builtins.SuperLU":
        return Parts("LU", {name: getattr(thing, name) for name in ("L", "U", "perm_r", "perm_c")})
    if package_of(kind) in _PLUMBING or label in _PLUMBING:
        shared = label.startswith("multiprocessing.Synchronized") and hasattr(kind, "__len__")
        return Parts("plumbing", unreadable=shared or label.endswith(("Proxy", "SharedMemory")))
    if isinstance(thing, io.IOBase) and not isinstance(thing, io.StringIO | io.BytesIO):
        return Parts("plumbing", unreadable=not thing.closed and not thing.writable())
    if isinstance(thing, ctypes.CDLL):
        return Parts(label, inner=file_digest(thing._name))
    for name in family:
        if name in _PUBLIC_STATE:
            return Parts(name, {a: getattr(thing, a) for a in _PUBLIC_STATE[name]})
    if "scipy.rv_generic" in family:
        own = getattr(sys.modules["scipy.stats"], thing.name, None)
        if type(own) is kind:
            return Parts(thing.name, {"random_state": thing.random_state})
        # The rest is made from these when it is built, docstrings included.
        state = {n: v for n, v in thing.__getstate__().items() if n != "__doc__"}
        return Parts(label, {n: v for n, v in state.items() if not n.startswith("_parse_arg")})
    if "scipy._spbase" in family:
        rows = thing.tocsr(copy=True)
        rows.sum_duplicates()
        where = [np.asarray(part, dtype=np.int64) for part in (rows.indices, rows.indptr)]
        return Parts(label, inner=(thing.shape, rows.data, *where))
    if "pandas.DataFrame" in family:
        columns = [thing.iloc[:, i].array for i in range(thing.shape[1])]
        names = thing.columns if thing.columns.is_unique else enumerate(thing.columns)
        return Parts("table", {"index": thing.index}, dict(zip(names, columns, strict=True)))
    if "pandas.Series" in family:
        return Parts("series", {"index": thing.index, "name": thing.name}, inner=thing.array)
    if "pandas.Index" in family or "pandas.ExtensionArray" in family:
        values = np.asarray(thing)
        if values.dtype.kind in "mM":  # The default unit of time changed with pandas 3.
            values = values.astype(f"{values.dtype.kind}8[ns]")
        order = getattr(thing, "categories", None)
        return Parts("column", items=values, inner=(list(getattr(thing, "names", ())), order))
    return _of_callable(thing)


def _of_callable(thing: Any) -> Parts | None:
    """The parts of a method, a wrapper or a library's function. None for anything else."""
    if isinstance(thing, types.MethodType):
        return Parts("method", {"__func__": thing.__func__}, inner=thing.__self__)
    closure = (thing.__closure__ or ()) if isinstance(thing, types.FunctionType) else ()
    made_from = [cell.cell_contents for cell in closure]
    if (inner := wrapped(thing)) is not None and not is_users_module(type(thing).__module__):
        if not is_users_function(inspect.unwrap(inner)) and inspect.isroutine(
            inspect.unwrap(inner)
        ):
            return Parts(name_of(thing))
        registry = attributes_of(thing).get("registry")  # Of functools.singledispatch.
        settings = {"arguments": plain} if (plain := list(filter(is_plain, made_from))) else {}
        return Parts("", settings, inner=registry or inner)
    if isinstance(thing, types.FunctionType) and "<" in thing.__qualname__:
        # A library made it for the user, from what it closes over.
        return Parts(name_of(thing), inner=(made_from, thing.__defaults__, thing.__kwdefaults__))
    if isinstance(thing, np.ufunc):
        return Parts(thing.__name__, unreadable="vectorized" in thing.__name__)
    if inspect.isroutine(thing) and not is_users_module(type(thing).__module__):
        owner = getattr(thing, "__self__", None)
        if owner is None or isinstance(owner, types.ModuleType):
            owner = compiled_file(getattr(thing, "__module__", None))
        return Parts(name_of(thing), inner=owner)
    return None


def _by_pickling(thing: Any) -> Parts:
    """The parts that pickle would store of an object."""
    kind = type(thing)
    bases = [owner for owner in kind.__mro__ if not is_users_module(owner.__module__)]
    if all(owner is object or package_of(owner) in ("abc", "typing") for owner in bases):
        return Parts("")  # Its attributes are all that it holds, whatever it hides from pickle.
    reducer = copyreg.dispatch_table.get(kind)
    reduced = reducer(thing) if reducer else thing.__reduce_ex__(4)
    if isinstance(reduced, str):
        return Parts(reduced)
    padded: list[Any] = [*reduced, None, None, None]
    maker, arguments, state, listed, keyed = padded[:5]
    if getattr(maker, "__name__", "") in ("__newobj__", "_reconstructor") or maker is kind:
        maker, arguments = None, [argument for argument in arguments if argument is not kind]
    named = type(state) is dict and all(type(name) is str for name in state)
    rest = [maker, list(arguments), None if named else state, list(listed or ()), list(keyed or ())]
    rest.append(compiled_file(kind.__module__))
    inner = (
        None if all(part is None or (type(part) is list and not part) for part in rest) else rest
    )
    kept = {n: v for n, v in state.items() if not (n[:1] == "_" and "cache" in n)} if named else {}
    return Parts(name_of(kind), kept, inner=inner)
