import gc
import os

# Before NumPy is loaded. Idle BLAS threads spin, and the test processes fill the cores anyway.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

import subsim_ray as ss

# The tests choose their own Ray, never one that the environment points to.
os.environ.pop("RAY_ADDRESS", None)
# Adjusting takes seconds for each command and report. Its own tests turn it on.
os.environ["SUBSIM_RAY_ADJUST"] = "0"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    # Files with a few long tests go first, so that no process is left alone with one at the end.
    long = {"deploy", "jobs", "engine", "test_docs.py", "test_calibration.py"}
    items.sort(key=lambda item: long.isdisjoint(item.path.parts[-2:]))


def pytest_collection_finish():
    # Otherwise every full collection walks all the imported modules.
    gc.freeze()


@pytest.fixture(scope="module")
def ray_cluster(request):
    """One embedded Ray for all the tests of a module. Each slot costs seconds to start."""
    with ss.local_ray(getattr(request.module, "RAY_SLOTS", 2)):
        yield
