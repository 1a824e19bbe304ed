"""Stateful simulators, of which the folders and digests that released versions wrote are kept.

`python -m tests.identity.released FOLDER`, with a release first on PYTHONPATH, writes that
release's part of `released.tar.xz`. The archive holds each text, so that the tests may change.
"""

import json
import socket
import sys
import tempfile
import warnings
from pathlib import Path

from scipy import stats

import subsim_ray as ss
from tests.identity.edits import ADDITIONS, CALLS_CHANGE, loaded, model, solver

_DRAW = "rng.normal(params['x'] + params['y'])"
_SCALED = f"def scaled(params, rng, g): return g * {_DRAW}\n"
# No assignment to a tuple: format 1 digests that differently on Python 3.10.
_COUNTING = solver("self.g = gain; self.calls = 0", "self.calls += 1", f"return self.g * {_DRAW}")
SIMULATORS = {
    "settings": model("S = {'a': {'g': VALUE}}", f"return S['a']['g'] * {_DRAW}"),
    "keywords": model(_SCALED + "S = {'g': VALUE}", "return scaled(params, rng, **S)"),
    "large dict": model("S = dict.fromkeys(range(1100), VALUE)", f"return S[0] * {_DRAW}"),
    "array": model("A = np.full((3, 2), VALUE, 'f4').T", f"return A[0, 0] * {_DRAW}"),
    "counting object": _COUNTING,
    "called for its data": f"{_COUNTING}simulator(dict(x=0, y=0), np.random.default_rng(0))",
    "class": _COUNTING.replace("gain)", "gain=VALUE)").replace("Solver(VALUE)", "Solver"),
    "closure": (
        "def make(g):\n    n, log = 0, []\n    def f(params, rng):\n        nonlocal n\n"
        f"        n += 1\n        log.append(params)\n        return g * {_DRAW}\n    return f\n"
        "simulator = make(VALUE)"
    ),
    "mesh made once": solver(
        "self.g = gain; self.mesh = None",
        "if self.mesh is None: self.mesh = np.arange(3)",
        f"return self.g * self.mesh.sum() * {_DRAW}",
    ),
    "PythonSimulator": f"{_COUNTING}simulator = PythonSimulator(simulator)",
    "PythonSimulator with keywords": (
        f"{_SCALED}simulator = PythonSimulator(scaled, kwargs=dict(g=VALUE))"
    ),
    "Command": "simulator = ss.Command(['awk', 'BEGIN {print VALUE * ({{x}} + {{y}})}'])",
}
UNMATCHED = {"buffer": model("Y = np.full(2, VALUE)", f"Y[0] = {_DRAW}", "return Y.sum()")}


def run(text, source, folder, levels, **options):
    problem = ss.Problem(dict.fromkeys("xy", stats.uniform()), loaded(text, source), 1.0)
    return ss.sample(
        problem, 10, max_levels=levels, seed=1, backend="serial", run_dir=folder, **options
    )


def write(root, scratch):
    for name, text in (SIMULATORS | UNMATCHED).items():
        run(text.replace("VALUE", "2.0"), scratch / name, root / name, 0)
        (root / name / "model.txt").write_text(text)
    if ss.__version__ == "0.2.0":
        from subsim_ray.model.identity.fingerprint import Fingerprint

        texts = {
            n: [t.replace("VALUE", v) for v in ("2.0", "3.0")] for n, t in CALLS_CHANGE.items()
        }
        texts |= {
            n: [t.replace("MORE", v) for v in ("", more)] for n, (t, more) in ADDITIONS.items()
        }
        found = {
            name: [*pair, Fingerprint(loaded(pair[0], scratch / name), ["x", "y"]).digests]
            for name, pair in texts.items()
        }
        (root / "digests.json").write_text(json.dumps(found, indent=1))


if __name__ == "__main__":
    socket.gethostname = lambda: "host"
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as place:
        write(Path(sys.argv[1]), Path(place))
