"""Runs of every method, of which each format's folders are kept: one finished, and one killed.

`python -m tests.store.recorded formatN` writes them, once for each format and with the release
that introduces it. Never write an archive again, or edit a simulator here: its digest is stored.
"""

import json
import os
import shutil
import signal
import socket
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from scipy import stats

import subsim_ray as ss

PRIOR = {"a": stats.truncnorm(-3, np.inf), "b": stats.uniform(-2, 4)}
DATA = [1.0, 1.5, 0.3]


def calls():
    """The count lives outside the code, where no digest sees it."""
    return int(os.environ.get("RECORDED_CALLS", 0))


def count():
    if calls() == int(os.environ.get("RECORDED_KILL", -1)):
        os.kill(os.getpid(), signal.SIGKILL)
    os.environ["RECORDED_CALLS"] = str(calls() + 1)


def exact(params, rng):
    count()
    return np.array([params["a"], params["a"] + params["b"], params["b"] ** 2])


def noisy(params, rng):
    output = rng.normal(exact(params, rng), 0.2)
    return output * np.nan if params["a"] < -1.2 else output


def radius(params, rng):
    count()
    return params["x"] @ params["x"]


def normals(size):
    return {"x": stats.norm(np.zeros(size), 1)}


def problem(**options):
    return ss.Problem(PRIOR, noisy, DATA, **options)


def precise():
    return ss.Problem(PRIOR, exact, DATA, noise=ss.noise.Gaussian(0.05))


def posterior():
    """Its calls are not the recorded run's, and are not counted."""
    before = dict(os.environ)
    os.environ["RECORDED_KILL"] = "-1"
    found = ss.rejection(problem(), 10, max_simulations=100, seed=1, backend="serial")
    os.environ["RECORDED_CALLS"] = before.get("RECORDED_CALLS", "0")
    os.environ["RECORDED_KILL"] = before.get("RECORDED_KILL", "-1")
    return found


BUDGET = {"max_simulations": 240}
# The call, and after how many simulations it is killed.
RUNS = {
    "levels": (lambda **o: ss.sample(problem(), 50, min_acceptance=0, **BUDGET, **o), 110),
    "tuned": (lambda **o: ss.sample(problem(), 50, step="paper", **BUDGET, **o), 60),
    "refined": (
        lambda **o: ss.sample(
            problem(distance="learned", constraint=lambda p: p["b"] > -1.5),
            30,
            refine=True,
            **BUDGET,
            **o,
        ),
        200,
    ),
    "noise": (
        lambda **o: ss.sample(
            ss.Problem(PRIOR, exact, DATA, noise=ss.noise.Gaussian(0.3)), **BUDGET, **o
        ),
        200,
    ),
    "chains": (
        lambda **o: ss.sample(ss.Problem(normals(21), radius, 0.0), 30, refine=True, **BUDGET, **o),
        220,
    ),
    "rejection": (lambda **o: ss.rejection(problem(), 10, **BUDGET, **o), 150),
    "mcmc": (lambda **o: ss.mcmc(problem(), 400, tolerance=1.5, n_chains=4, **BUDGET, **o), 150),
    "failure": (lambda **o: ss.failure_probability(radius, normals(2), 12, 50, **BUDGET, **o), 110),
    "predict": (lambda **o: ss.predict(posterior(), 20, **o), 12),
    "calibrate": (
        lambda **o: ss.calibrate(
            problem(), 3, method="rejection", settings={"max_simulations": 20, "n_samples": 5}, **o
        ),
        30,
    ),
    "emulated": (lambda **o: ss.sample(precise(), emulate=True, max_simulations=100, **o), 55),
    "guided": (lambda **o: ss.sample(precise(), **BUDGET, **o), 200),
    "learned": (lambda **o: ss.sample(problem(), emulate=True, **BUDGET, **o), 150),
    "failure-emulated": (
        lambda **o: ss.failure_probability(radius, normals(2), 12, emulate=True, **BUDGET, **o),
        30,
    ),
}
# The first format of which there are such runs, where that is not format 1.
FIRST_FORMAT = {"emulated": 2, "guided": 2, "learned": 3, "failure-emulated": 3}


def run(name, folder):
    return RUNS[name][0](seed=1, backend="serial", run_dir=folder)


def figures(result):
    return {
        "n_simulations": result.n_simulations,
        "n_failed": result.n_failed,
        "n_samples": len(result.weights),
        "mean": float(result.moments.mean[0]),
        "log_evidence": repr(result.log_evidence),
    }


def write(archive):
    socket.gethostname = lambda: "host"
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        for name, (_, kill) in RUNS.items():
            run(name, root / name / "finished")
            if not os.fork():
                os.environ.update(RECORDED_CALLS="0", RECORDED_KILL=str(kill))
                run(name, root / name / "killed")
                os._exit(0)
            assert os.wait()[1] == signal.SIGKILL, name
        found = {f"{p.parent.name}/{p.name}": figures(ss.load(p)) for p in root.glob("*/*")}
        (root / "figures.json").write_text(json.dumps(found, indent=1, sort_keys=True))
        shutil.make_archive(archive, "xztar", root)


if __name__ == "__main__":
    write(sys.argv[1])
