"""How many threads linear algebra takes."""

import contextlib
import ctypes
import functools
import importlib
import os
from collections.abc import Iterator
from typing import Any

# NumPy and SciPy may each bring a BLAS. Its functions are found through a module that links it.
_MODULES = ("numpy.linalg._umath_linalg", "scipy.linalg._fblas")
_GET_AND_SET = [
    *(
        (f"{prefix}_get_num_threads{suffix}", f"{prefix}_set_num_threads{suffix}")
        for prefix in ("scipy_openblas", "openblas")
        for suffix in ("64_", "")
    ),
    ("MKL_Get_Max_Threads", "MKL_Set_Num_Threads"),
]


def one_thread() -> contextlib.AbstractContextManager[None]:
    """For plans, which must round alike in the user's process and in Ray's driver."""
    return _threads(1)


def allotted_threads() -> contextlib.AbstractContextManager[None]:
    """For a Ray task, unless the user has chosen a number for the BLAS.

    Ray sets OMP_NUM_THREADS for each task, which a BLAS reads only as it is loaded.
    """
    allotted = os.environ.get("OMP_NUM_THREADS", "")
    if not allotted.isdecimal() or os.environ.keys() & {"OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"}:
        return contextlib.nullcontext()
    return _threads(int(allotted))


@contextlib.contextmanager
def _threads(wanted: int) -> Iterator[None]:
    """OpenBLAS and MKL are set, and then left as they were."""
    before = [(change, count()) for count, change in _controls()]
    try:
        for change, _ in before:
            change(wanted)
        yield
    finally:
        for change, threads in before:
            change(threads)


@functools.cache
def _controls() -> list[tuple[Any, Any]]:
    found = []
    for name in _MODULES:
        with contextlib.suppress(ImportError, OSError):
            library = ctypes.CDLL(importlib.import_module(name).__file__)
            offered = [pair for pair in _GET_AND_SET if all(hasattr(library, f) for f in pair)]
            found += [(library[count], library[change]) for count, change in offered[:1]]
    return found
