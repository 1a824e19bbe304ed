"""Sending the user's functions to processes that cannot import them."""

import contextlib
import functools
import importlib
import io
import marshal
import pickle
import sys
import threading
from collections.abc import Iterator, Mapping
from multiprocessing.reduction import ForkingPickler
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import cloudpickle

from subsim_ray.identity.inspection import global_generators
from subsim_ray.identity.objects import take_apart
from subsim_ray.identity.ownership import is_users_function, is_users_module
from subsim_ray.identity.variables import variables
from subsim_ray.model.errors import InputError

_registry_lock = threading.Lock()
_arrived: list[Any] = []
"""The user's functions and classes in what was last unpacked. No name leads to these copies."""


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Keeps the file names in code, which cloudpickle drops and the user's tracebacks need.

    A global generator arrives as the other process's own. A copy would never be seeded there.
    """

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self._generators = global_generators()
        # Cloudpickle knows only modules of the plain class.
        modules = list(sys.modules.items())
        self._modules = {id(each): name for name, each in modules if _is_special_module(each)}
        self.definitions: list[Any] = []

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, CodeType):
            return marshal.loads, (marshal.dumps(thing),)
        if id(thing) in self._modules:
            return importlib.import_module, (self._modules[id(thing)],)
        if isinstance(thing, FunctionType | type) and is_users_module(thing.__module__):
            self.definitions.append(thing)
        for index, generator in enumerate(self._generators):
            if thing is generator:
                return _global_generator, (index,)
        return super().reducer_override(thing)


def _is_special_module(thing: Any) -> bool:
    return thing is not None and type(thing) is not ModuleType and not issubclass(type(thing), type)


def _global_generator(index: int) -> Any:
    return global_generators()[index]


def pack(thing: Any, name: str = "simulator") -> bytes:
    """Pickle `thing` together with the code of the user's own modules.

    Raises `InputError`, naming the part at fault, if it cannot leave this process.
    """
    own = [
        module
        for key, module in list(sys.modules.items())
        if key != "__main__" and getattr(module, "__name__", None) == key and is_users_module(key)
    ]
    try:
        return _dumps(thing, own)
    except Exception as error:
        # A whole package, such as one installed for development, is likely to be importable.
        loose = [module for module in own if not module.__package__]
        try:
            return _dumps(thing, loose)
        except Exception:
            path, part = _culprit(thing, name, own, set())
            raise InputError(
                f"{path} (a {type(part).__name__}) cannot be sent to the workers: {error}. Create "
                "it inside the function, or make the simulator a class whose __init__ creates "
                'it, which is built once in each worker. Or use backend="serial".'
            ) from error


def unpack(packed: bytes) -> Any:
    """Undo `pack`. Pickles pass between the processes of a run, and are never stored."""
    unpickler = pickle.Unpickler(io.BytesIO(packed))
    thing = unpickler.load()
    _arrived[:] = unpickler.load()
    _packed_again.cache_clear()
    return thing


@contextlib.contextmanager
def pools_served() -> Iterator[None]:
    """Let `multiprocessing` send unpacked functions, which it would look for by name."""
    if hasattr(ForkingPickler, "reducer_override"):
        yield
        return
    setattr(ForkingPickler, "reducer_override", _reduce_arrived)  # noqa: B010
    try:
        yield
    finally:
        delattr(ForkingPickler, "reducer_override")


def _reduce_arrived(_: Any, thing: Any) -> Any:
    if isinstance(thing, FunctionType | type):
        for index, each in enumerate(_arrived):
            if each is thing:
                return _definition, (index, _packed_again())
    return NotImplemented


@functools.cache
def _packed_again() -> bytes:
    return pack(_arrived)


def _definition(index: int, packed: bytes) -> Any:
    """A forked process has them, with their globals as they are now. A spawned one has none yet."""
    if not _arrived:
        _arrived[:] = unpack(packed)
        setattr(ForkingPickler, "reducer_override", _reduce_arrived)  # noqa: B010
    return _arrived[index]


def _dumps(thing: Any, by_value: list[ModuleType]) -> bytes:
    with _registry_lock:
        registered = cloudpickle.list_registry_pickle_by_value()
        added = [module for module in by_value if module.__name__ not in registered]
        for module in added:
            cloudpickle.register_pickle_by_value(module)
        try:
            packed = io.BytesIO()
            pickler = _Pickler(packed)
            pickler.dump(thing)
            pickler.dump(list(pickler.definitions))
            return packed.getvalue()
        finally:
            for module in added:
                cloudpickle.unregister_pickle_by_value(module)


def _culprit(thing: Any, path: str, own: list[ModuleType], seen: set[int]) -> tuple[str, Any]:
    """Follow what cannot be pickled down to its innermost part."""
    seen.add(id(thing))
    if isinstance(thing, Mapping):
        parts = dict(thing)
    elif isinstance(thing, list | tuple):
        parts = dict(enumerate(thing))
    elif is_users_function(thing):
        parts = {variable.path: variable.value for variable in variables(thing)}
    elif isinstance(thing, MethodType):
        parts = {"self": thing.__self__}
    else:
        parts = getattr(thing, "__dict__", None) or take_apart(thing).attributes
    for name, part in parts.items():
        if id(part) in seen or name == "__builtins__":
            continue
        try:
            _dumps(part, own)
        except Exception:
            return _culprit(part, f"{path} -> {name}", own, seen)
    return path, thing
