import gc
import os

# Before NumPy is loaded. Idle BLAS threads spin, and the test processes fill the cores anyway.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import HealthCheck, settings

import subsim_ray as ss

# The tests choose their own Ray, never one that the environment points to.
os.environ.pop("RAY_ADDRESS", None)
# Adjusting takes seconds for each command and report. Its own tests turn it on.
os.environ["SUBSIM_RAY_ADJUST"] = "0"

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

# Those that give a real Slurm, a cluster for jobs, a real solver, and a Ray for a few tests alone.
SLOW_FIXTURES = {"slurm", "cluster", "need", "two_gpus"}
# Folders and files with long tests go first, so that no process is left alone with one at the end.
LONGEST_FIRST = ["jobs", "deploy", "test_on_ray.py", "engine", "test_docs.py", "method", "emulate"]


# Before `-m` chooses by the marks.
@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if not SLOW_FIXTURES.isdisjoint(item.fixturenames):
            item.add_marker(pytest.mark.slow)
    items.sort(key=lambda item: [name not in item.path.parts[-2:] for name in LONGEST_FIRST])


def pytest_collection_finish():
    # Otherwise every full collection walks all the imported modules.
    gc.freeze()


@pytest.fixture(scope="module")
def ray_cluster(request):
    """One embedded Ray for all the tests of a module. Each slot costs seconds to start."""
    with ss.local_ray(getattr(request.module, "RAY_SLOTS", 2)):
        yield
