"""Plain questions about any object, answered without running code of its own."""

import contextlib
import functools
import hashlib
import random
import sys
import types
from pathlib import Path
from typing import Any

import numpy as np

from subsim_ray.identity.ownership import is_installed

GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_PLAIN = frozenset({type(None), bool, int, float, complex, str, bytes})


def is_plain(thing: Any) -> bool:
    """Whether it is None, or a number, text or bytes of a built-in type."""
    return type(thing) in _PLAIN


def is_ours(thing: Any) -> bool:
    """Whether it is one of this package's objects that have a `fingerprint` method."""
    kind: Any = type(thing)
    return _has_own_fingerprint(kind)


@functools.lru_cache(maxsize=256)
def _has_own_fingerprint(kind: Any) -> bool:
    return any(package_of(c) == "subsim_ray" and "fingerprint" in vars(c) for c in kind.__mro__)


def global_generators() -> tuple[Any, ...]:
    """The generators behind `numpy.random` and `random`, which are seeded for each call."""
    numpy_own, python_own = np.random.normal.__self__, random.gauss.__self__  # type: ignore[attr-defined]
    return numpy_own, numpy_own._bit_generator, python_own


def wrapped(thing: Any) -> Any:
    """The function inside a cache, a compiler's wrapper or the like, or None."""
    return attributes_of(thing).get("__wrapped__")


def name_of(thing: Any) -> str:
    """The package and name of a class or function. Its module may change with an upgrade."""
    return f"{package_of(thing)}.{getattr(thing, '__name__', '')}"


def package_of(thing: Any) -> str:
    return str(getattr(thing, "__module__", None) or "").partition(".")[0]


def attributes_of(thing: Any) -> dict[str, Any]:
    """What an object holds in its dict and its slots, read without running code of its own."""
    found = {}
    for owner in type(thing).__mro__:
        for name, slot in vars(owner).items() if "__slots__" in vars(owner) else ():
            if isinstance(slot, types.MemberDescriptorType):
                with contextlib.suppress(AttributeError):
                    found[name] = slot.__get__(thing)
    with contextlib.suppress(AttributeError, TypeError):
        found |= object.__getattribute__(thing, "__dict__")
    return found


def compiled_file(module: str | None) -> str | None:
    """The digest of an extension module that the user built, and did not install."""
    file = attributes_of(sys.modules.get(module or "")).get("__file__")
    own = isinstance(file, str) and file.endswith((".so", ".pyd")) and not is_installed(file)
    return file_digest(str(file)) if own else None


def file_digest(file: str) -> str:
    return hashlib.sha256(Path(file).read_bytes()).hexdigest()
