"""Sending the user's functions to processes that cannot import them."""

import io
import marshal
import pickle
import sys
import threading
from collections.abc import Mapping
from types import CodeType, MethodType, ModuleType
from typing import Any

import cloudpickle

from subsim_ray.model.errors import InputError
from subsim_ray.model.identity.objects import take_apart
from subsim_ray.model.identity.parts import global_generators
from subsim_ray.model.identity.scope import variables
from subsim_ray.model.user_code import is_users_function, is_users_module

_registry_lock = threading.Lock()


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Keeps the file names in code, which cloudpickle drops and the user's tracebacks need.

    A global generator arrives as the other process's own. A copy would never be seeded there.
    """

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self._generators = global_generators()

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, CodeType):
            return marshal.loads, (marshal.dumps(thing),)
        for index, generator in enumerate(self._generators):
            if thing is generator:
                return _global_generator, (index,)
        return super().reducer_override(thing)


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
    return pickle.loads(packed)


def _dumps(thing: Any, by_value: list[ModuleType]) -> bytes:
    with _registry_lock:
        registered = cloudpickle.list_registry_pickle_by_value()
        added = [module for module in by_value if module.__name__ not in registered]
        for module in added:
            cloudpickle.register_pickle_by_value(module)
        try:
            packed = io.BytesIO()
            _Pickler(packed).dump(thing)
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
