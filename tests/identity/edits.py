"""Models as text, in which VALUE is a setting that the tests edit."""

import sys
import types

HEAD = """\
import abc, array, collections, dataclasses, datetime, decimal, enum, fractions, functools
import itertools, logging, operator, os, re, sys, tempfile, threading, time, types, typing
from pathlib import Path
import numpy as np
import pandas as pd
from scipy import interpolate, sparse, spatial, stats
import subsim_ray as ss
from subsim_ray.external import PythonSimulator
"""


def loaded(text, folder=None):
    """The `simulator` of a text, which is run from a file in `folder`, or else without source."""
    module, file = types.ModuleType("edited_model"), "<string>"
    module.__file__ = "/nowhere/model.py"
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
        module.__file__ = file = str(folder / "model.py")
        (folder / "model.py").write_text(HEAD + text)
    sys.modules[module.__name__] = module  # As dataclasses need.
    try:
        exec(compile(HEAD + text, file, "exec"), vars(module))
    finally:
        del sys.modules[module.__name__]
    return module.simulator


def model(setup, *body):
    return f"{setup}\ndef simulator(params, rng):\n" + "".join(f"    {line}\n" for line in body)


def solver(setup, *body, more=""):
    lines = "".join(f"        {line}\n" for line in body)
    return (
        f"class Solver:\n    def __init__(self, gain):\n        {setup}\n{more}"
        f"    def __call__(self, params, rng):\n{lines}simulator = Solver(VALUE)\n"
    )


_HELD = [
    "pd.DataFrame({'g': [VALUE], 's': ['a'], 't': pd.to_datetime(['2020-01-01'])})",
    "pd.Series([1.0], index=[VALUE])",
    "pd.Series(['VALUE'], dtype='category')",
    "pd.DataFrame([[1]], index=pd.MultiIndex.from_tuples([('a', VALUE)]))",
    "pd.Timedelta(days=VALUE)",
    "stats.norm(VALUE)",
    "stats.multivariate_normal([0], VALUE)",
    "stats.rv_histogram(([1, VALUE], [0, 1, 2]))()",
    "stats.rv_discrete(values=([0, int(VALUE)], [0.5, 0.5]))",
    "stats.gaussian_kde([0, 1, VALUE])",
    "stats.norm(VALUE).pdf",
    "interpolate.CubicSpline([0, 1], [0, VALUE])",
    "interpolate.interp1d([0, 1], [0, 1], bounds_error=False, fill_value=VALUE)",
    "interpolate.RegularGridInterpolator([[0, 1]], [0, VALUE])",
    "interpolate.UnivariateSpline(range(5), [0, 1, 2, 3, VALUE])",
    "sparse.linalg.splu(sparse.csc_matrix([[VALUE]]))",
    "spatial.KDTree([[0, VALUE]])",
    "spatial.cKDTree(np.arange(200.0).reshape(-1, 2) * VALUE)",
    "{i: [float(i), VALUE if i == 700 else 'a'] for i in range(1100)}",
    "[types.SimpleNamespace(g=VALUE), *range(1100)]",
    "[Path(__file__).parent / f'{i}-VALUE' for i in range(1100)]",
    "list(np.arange(1100) * np.float32(VALUE))",
    "sparse.coo_array([[0, VALUE]])",
    "np.poly1d([1, VALUE])",
    "np.polynomial.Chebyshev([1, VALUE])",
    "np.array([VALUE * 1j])",
    "np.array([(VALUE, 'a')], dtype=[('g', float), ('s', 'U3')])",
    "np.array([{'g': VALUE}, None])",
    "np.array(['VALUE'])",
    "np.array([VALUE], dtype=np.longdouble)",
    "np.ma.masked_greater([2.5], VALUE)",
    "np.float32(VALUE)",
    "np.datetime64(int(VALUE), 'D')",
    "np.vectorize(lambda v: v * VALUE)",
    "{'a', 'b', VALUE}",
    "{frozenset({'a', VALUE}): 1}",
    "[1.0] * 100 + [VALUE]",
    "range(int(VALUE))",
    "slice(VALUE)",
    "bytearray(b'VALUE')",
    "array.array('d', [VALUE])",
    "decimal.Decimal('VALUE')",
    "fractions.Fraction(VALUE)",
    "datetime.date(2020, 1, int(VALUE))",
    "re.compile('VALUE')",
    "operator.itemgetter(VALUE)",
    "collections.defaultdict(lambda: VALUE)",
    "collections.namedtuple('P', 'g')(VALUE)",
    "types.MappingProxyType({'g': VALUE})",
    "enum.Enum('Kind', {'A': VALUE}).A",
    "enum.IntEnum('Kind', {'A': int(VALUE)})",
    "functools.lru_cache(lambda: VALUE)",
    "functools.singledispatch(lambda v: VALUE)",
    "functools.partial(np.clip, a_max=VALUE)",
    "{'g': VALUE}.get",
    "Path('VALUE')",
    "Path(__file__).parent / 'VALUE.csv'",
    "os.path.join(os.path.dirname(__file__), '..', 'VALUE')",
    "'/data/VALUE'",
    "ss.noise.Gaussian(VALUE)",
    "PythonSimulator(lambda p, rng, g: g, [VALUE])",
    "ss.Problem({'x': stats.norm()}, max, VALUE)",
    "[VALUE, threading.Lock(), logging.getLogger('model'), sys.stderr, os.environ]",
]

STATE = {held: model(f"HELD = {held}", "return HELD") for held in _HELD} | {
    "attribute copied to a local": solver("self.gain = gain", "gain = self.gain", "return gain"),
    "attribute with a setter": solver(
        "self.set(gain)", "return self.gain", more="    def set(self, g): self.gain = g\n"
    ),
    "attribute hidden from pickle": solver(
        "self.gain = gain", "return self.gain", more="    def __getstate__(self): return {}\n"
    ),
    "a method named fingerprint": solver(
        "self.gain = gain", "return self.gain", more="    def fingerprint(self): return 1\n"
    ),
    "private attribute": solver("self.__gain = gain", "return self.__gain"),
    "attribute made a float": solver("self.g = gain", "self.g = float(self.g)", "return self.g"),
    "attribute with a default": solver(
        "self.g = gain", "if self.g is None: self.g = 1.0", "return self.g"
    ),
    "attribute that a parameter may replace": solver(
        "self.g = gain", "if 'g' in params: self.g = params['g']", "return self.g"
    ),
    "attribute changed and restored": solver(
        "self.g = gain", "old = self.g", "self.g = 0", "self.g = old", "return old"
    ),
    "attribute nudged and restored": solver(
        "self.g = gain", "self.g += 1", "found = self.g", "self.g -= 1", "return found"
    ),
    "default argument": "def simulator(p, rng, g=VALUE):\n    g = float(g)\n    return g",
    "closure": "def make(g): return lambda p, rng: g\nsimulator = make(VALUE)",
    "decorator's argument": (
        "def times(k):\n    return lambda f: functools.wraps(f)(lambda *a: k * f(*a))\n"
        "@times(VALUE)\ndef simulator(p, rng): return 1"
    ),
    "function's attribute": model("", "return simulator.gain") + "simulator.gain = VALUE",
    "bound method": solver("self.g = gain", "return self.g") + "simulator = simulator.__call__",
    "slots": model(
        "@dataclasses.dataclass(slots=True)\nclass C:\n    g: float = VALUE", "return C().g"
    ),
    "property of a base class": model(
        "class A(abc.ABC):\n    @property\n    def g(self): return VALUE\n"
        "class B(A): pass\nb = B()",
        "return b.g",
    ),
    "nested class": model("class A:\n    class B:\n        g = VALUE", "return A.B.g"),
    "operator of a class": model(
        "class A:\n    def __getitem__(self, i): return VALUE\na = A()", "return a[0]"
    ),
    "named tuple's default": model(
        "class P(typing.NamedTuple):\n    g: float = VALUE", "return P().g"
    ),
    "subclass of a distribution": model(
        "class D(stats.rv_continuous):\n    def _cdf(self, x): return x ** VALUE\nd = D(a=0, b=1)",
        "return d.cdf(0.5)",
    ),
    "subclass of dict": model(
        "class D(dict):\n    __getattr__ = dict.__getitem__\nd = D(g=VALUE)", "return d.g"
    ),
    "class in a function": model("G = VALUE", "class A:", "    g = G", "return A.g"),
    "recursion": model("def f(n): return VALUE if n == 0 else f(n - 1)", "return f(2)"),
    "copy that is filled": model(
        "S = {'g': VALUE}", "s = dict(S)", "s['g'] = s['g'] * 2", "return s['g']"
    ),
    "one of two is written": model(
        "B = {'g': VALUE}", "t = B if params['x'] > 9 else {}", "t['g'] = 1", "return B['g']"
    ),
    "written on an error only": model(
        "S = {'g': VALUE}", "try: x = 1 / 2", "except ValueError: S['g'] = 0", "return S['g']"
    ),
    "written in a loop that may not run": model(
        "S = {'g': VALUE}", "for _ in params.get('no', []): S['g'] = 0", "return S['g']"
    ),
    "written after an early return": model(
        "S = {'g': VALUE}\ndef fix(x):\n    if x < 9: return\n    S['g'] = 0",
        "fix(params['x'])",
        "return S['g']",
    ),
    "written by a function that is only handed on": model(
        "S = {'g': VALUE}\ndef reset(): S['g'] = 0", "hooks = [reset]", "return S['g']"
    ),
    "read by a helper that is handed on, then written": model(
        "S = {'g': VALUE}\nH = {'a': [lambda: S['g']]}",
        "g = H[min(H)][0]()",
        "S['g'] = g",
        "return g",
    ),
    "read by a base class": (
        "class A:\n    def __call__(s, p, rng): return s.g\nclass B(A):\n"
        "    def __call__(s, p, rng):\n        if 'g' in p: s.g = p['g']\n"
        "        return super().__call__(p, rng)\nsimulator = B()\nsimulator.g = VALUE"
    ),
    "array that a loop skips part of": model(
        "Y = np.array([0, VALUE])", "for i in range(2):", "    if i == 0: Y[i] = 0", "return Y + 1"
    ),
    "pydantic's default": model(
        "import pydantic\nclass C(pydantic.BaseModel):\n    g: float = VALUE", "return C().g"
    ),
    "thread's own value": model("L = threading.local(); L.g = VALUE", "return L.g"),
    "added to and handed on inside another": model(
        "S = {'layers': [VALUE]}", "S['layers'].append(1)", "n = repr(S)", "del S['layers'][-1]"
    ),
}

CALLS_CHANGE = {
    "counter": model("N, G = 0, VALUE", "global N", "N += 1", "if N % 9 == 0: pass", "return G"),
    "counter in a dict": model("S = {'n': 0, 'g': VALUE}", "S['n'] = S['n'] + 1", "return S['g']"),
    "counter in a list": model("S = [0, VALUE]", "S[0] += 1", "return S[1]"),
    "counter in an array": model("S = np.array([0, VALUE])", "S[0] += 1", "return S[1]"),
    "counter with get": model("S = {'g': VALUE}", "S['n'] = S.get('n', 0) + 1", "return S['g']"),
    "counter in a closure": (
        "def make(g):\n    n = 0\n    def f(p, rng):\n        nonlocal n\n        n += 1\n"
        "        return g\n    return f\nsimulator = make(VALUE)"
    ),
    "counter on the function": model("", "simulator.n += 1", "return VALUE") + "simulator.n = 0",
    "counter on the class": solver(
        "self.g = gain", "type(self).n += 1", "return self.g", more="    n = 0\n"
    ),
    "counter that is an iterator": model("N = itertools.count()", "return next(N) * VALUE"),
    "counts by kind": model("C = collections.Counter()", "C[params['x'] > 2] += 1", "return VALUE"),
    "stopwatch": solver(
        "self.g, self.t = gain, 0", "t = time.time()", "self.t += time.time() - t", "return self.g"
    ),
    "log": model("LOG = []", "LOG.append((time.time(), [v for v in params]))", "return VALUE"),
    "log that is counted": model("LOG = []", "LOG.append(params)", "return VALUE * len(LOG)"),
    "log in a default": "def simulator(p, rng, log=[], g=VALUE):\n    log += [p]\n    return g",
    "log beside a setting": model(
        "S = {'log': [], 'g': VALUE}", "S['log'].append(params)", "return S['g']"
    ),
    "log in a lambda": "LOG = []\nsimulator = lambda p, rng: LOG.append(p) or VALUE",
    "log in a partial": (
        "def f(p, rng, log, g):\n    log.append(p)\n    return g\n"
        "simulator = functools.partial(f, log=[], g=VALUE)"
    ),
    "log by name": model(
        "L = collections.defaultdict(list)",
        "for k in params: L[k].append(params[k])",
        "return VALUE",
    ),
    "log in an array": model(
        "L, N = np.zeros(99), 0", "global N", "L[N] = params['x']", "N += 1", "return VALUE"
    ),
    "log after a setting": model("H = [VALUE]", "H.append(params['x'])", "return H[0]"),
    "cache": model(
        "C = {0: VALUE}", "k = params['x']", "if k not in C: C[k] = k * k", "return C[k] + C[0]"
    ),
    "big cache": model(
        "C = {i: VALUE if i == 700 else 0 for i in range(1000)}",
        "C.setdefault(params['x'], 1)",
        "return C[int(params['x'])]",
    ),
    "cache of functools": model("@functools.cache\ndef f(x): return x * VALUE", "f(params['x'])"),
    "cache that starts as None": solver(
        "self.g, self.mesh = gain, None",
        "if self.mesh is None: self.mesh = np.arange(3)",
        "return self.g * self.mesh",
    ),
    "cached property": solver(
        "self.g = gain",
        "return self.mesh",
        more="    @functools.cached_property\n    def mesh(self): return self.g * 2\n",
    ),
    "buffer": model("B = np.zeros(3)", "B[:] = params['x'] * VALUE", "return B"),
    "buffer as out": model("B = np.zeros(3)", "rng.random(out=B)", "B[:] *= VALUE", "return B"),
    "buffer of a helper": model(
        "B = np.zeros(3)\ndef fill(b, x): b.fill(x)", "fill(B, params['x'])", "return B * VALUE"
    ),
    "buffer of an object": solver(
        "self.g, self.b = gain, np.zeros((3, 2))",
        "b = self.b",
        "for i in range(len(b)): b[i, :] = rng.random()",
        "return b * self.g",
    ),
    "buffer after a first state": model(
        "Y = np.full(9, VALUE)", "for i in range(8): Y[i + 1] = Y[i] * params['x']", "return Y"
    ),
    "vector that gets one parameter": model(
        "Y = np.array([0, VALUE])", "Y[0] = params['x']", "return Y.sum()"
    ),
    "vector that gets each parameter": model(
        "Y, NAMES = np.array([0, 0, VALUE]), ['x', 'y']",
        "for i, name in enumerate(NAMES): Y[i] = params[name]",
        "return Y",
    ),
    "vector that gets their values": model(
        "Y = np.array([0, 0, VALUE])",
        "for i, v in enumerate(params.values()): Y[i] = v",
        "return Y",
    ),
    "matrix that gets a parameter": model(
        "K = np.eye(2) * VALUE", "K[0, 1] = K[1, 0] = params['x']", "return K @ K"
    ),
    "settings that get the parameters": model(
        "S = {'g': VALUE, 'x': 0}", "S.update(params)", "return dict(**S)"
    ),
    "settings that get them as keywords": model(
        "S = {'g': VALUE}", "S.update(**params)", "return dict(**S)"
    ),
    "settings that get them by an operator": model(
        "S = {'g': VALUE}", "global S", "S |= params", "return dict(**S)"
    ),
    "settings that get them one by one": model(
        "S = {'g': VALUE}", "for k, v in params.items(): S[k] = v", "return S['g'] * S['x']"
    ),
    "settings that get other names": model(
        "S = {'g': VALUE}", "S.update({'a': params['x']})", "S.update(b=params['y'])", "return S"
    ),
    "nested settings": model(
        "S = {'m': {'g': VALUE, 'e': 0}}", "m = S['m']", "m['e'] = params['x']", "return repr(S)"
    ),
    "namespace that gets the parameters": model(
        "S = types.SimpleNamespace(g=VALUE)",
        "for k in params: setattr(S, k, params[k])",
        "return S",
    ),
    "object that gets the parameters": solver(
        "self.g = gain", "self.__dict__.update(params)", "return self.g * self.x"
    ),
    "object that keeps the call's generator": solver(
        "self.g = gain",
        "self.keep(rng, params)",
        "return self.g * self.rng.random()",
        more="    def keep(self, rng, p): self.rng, self.p = rng, p\n",
    ),
    "state that each call resets": solver(
        "self.g, self.t = gain, 0",
        "with threading.Lock():",
        "    self.t = 0",
        "    while self.t < 1: self.t += rng.random()",
        "return self.g * self.t",
    ),
    "table that gets a column": model(
        "T = pd.DataFrame({'g': [VALUE]})", "T['x'] = params['x']", "return T.g * T.x"
    ),
    "scratch folder": model("W = tempfile.mkdtemp(); os.rmdir(W)", "return W, VALUE"),
    "best so far": model(
        "BEST = -1.0", "global BEST", "BEST = max(BEST, params['x'])", "return VALUE"
    ),
    "cache of the last call": solver(
        "self.g, self.key, self.last = gain, None, None",
        "if self.key != params['x']:",
        "    self.last = self.g * params['x']",
        "    self.key = params['x']",
        "return self.last",
    ),
    "set of points seen": model(
        "SEEN = set()", "if params['x'] not in SEEN: SEEN.add(params['x'])", "return VALUE"
    ),
    "array at computed places": model(
        "K = np.full(9, VALUE)", "K[int(8 * params['x'])] = params['y']", "return K.sum()"
    ),
    "number that is computed once": model(
        "N = None", "global N", "if N is None: N = VALUE * 2", "return N"
    ),
    "objects in a list": model(
        "class A:\n    def step(self, x): self.x = x * self.g\nL = [A(), A()]\nA.g = VALUE",
        "for a in L: a.step(params['x'])",
    ),
    "library's solver": model(
        "from scipy.integrate import ode\n"
        "S = ode(lambda t, y: -VALUE * y).set_integrator('dopri5')",
        "return S.set_initial_value(params['x']).integrate(1)",
    ),
    "cell of a table": model(
        "T = pd.DataFrame({'g': [VALUE, 0]})", "T.loc[1, 'g'] = params['x']", "return T.g.sum()"
    ),
}

_GROWS = ("S.update(params)", "return sum(S.values())")
# An edit that adds something, or gives a value to what had none: the text, and what MORE becomes.
ADDITIONS = {
    "item of a list": (model("L = [1.0 MORE]", "return sum(L)"), ", 5.0"),
    "item of a long list": (model("L = [1.0] * 50 + [MORE]", "return sum(L)"), "0"),
    "item of a very long list": (model("L = [1.0] * 1100 + [MORE]", "return sum(L)"), "0"),
    "item of a list, beside one that is filled": (
        model("L = [1.0 MORE]", "out = [0, 0]", "out[1] = sum(L)", "return out"),
        ", 0.0",
    ),
    "item of a list that calls push and pop": (
        model("L = [1.0 MORE]", "L.append(params['x'])", "n = sum(L)", "L.pop()", "return n"),
        ", 5.0",
    ),
    "first item of such a list": (
        model("L = [MORE]", "L.append(params['x'])", "n = sum(L)", "L.pop()", "return n"),
        "5.0",
    ),
    "key of a dict": (model("S = {'a': 1 MORE}", "return S.get('b', 1)"), ", 'b': 0"),
    "key named like a parameter": (
        model("S = {'x': 2 MORE}", "return [S.get(k, 1) for k in params]"),
        ", 'y': 3",
    ),
    "key of settings that get the parameters": (model("S = {'a': 1 MORE}", *_GROWS), ", 'b': 5"),
    "key that calls fill if it is missing": (
        model("S = {MORE}", "S['g'] = S.get('g', 1)", "return S['g']"),
        "'g': 0",
    ),
    "entry of a cache": (
        model("C = {0: 1 MORE}", "return C.setdefault(int(3 * params['x']), 1)"),
        ", 1: 7",
    ),
    "member of a set": (model("K = {'a' MORE}", "return len(K)"), ", 'b'"),
    "member of a set that calls add to": (
        model("K = {9 MORE}", "K.add(params['x'])", "return min(K)"),
        ", -1",
    ),
    "column of a table": (model("T = pd.DataFrame({'a': [1] MORE})", "return T"), ", 'b': [0]"),
    "attribute": (model("S = types.SimpleNamespace(MORE)", "return getattr(S, 'g', 1)"), "g=0"),
    "method": (model("class A:\n    pass\n    MORE", "return dir(A)"), "def step(self): pass"),
    "keyword of a partial": (model("F = functools.partial(round, MORE)", "F(1.5)"), "ndigits=1"),
} | {
    f"{value} for a default that was None, by {guard}": (
        solver("self.g = gain", guard, "return self.g").replace("VALUE", "[None, MORE][-1]"),
        value,
    )
    for guard in ("if self.g is None: self.g = np.ones(3)", "self.g = self.g or 1.0")
    for value in ("0.0", "[2.0]")
}

_CLASSES = """
@dataclasses.dataclass(frozen=True, slots=True)
class Slots:
    a: object
    b: object
class Plain:
    def __init__(self, a, b): self.a, self._b = a, b
    def get(self): return self.a
Pair = collections.namedtuple("Pair", "a b")
def closure(a, b): return lambda: (a, b)
def objects(a, b):
    found = np.empty(2, dtype=object)
    found[0], found[1] = a, b
    return found
"""
_LEAVES = [
    *("#", "# * 1j", "'#'", "int(#)", "np.full((2, 2), #)", "range(int(#))", "frozenset([#, 'a'])"),
    *("pd.Series([#])", "stats.gamma(#)", "sparse.eye(2) * #", "Path('#')", "(lambda: #)"),
    "np.array([(#,)], dtype=[('g', 'f4')])",
    "enum.Enum('E', dict(A=#)).A",
]
_NESTS = [
    *("[A, B]", "(A, B)", "dict(a=A, b=B)", "Slots(A, B)", "Plain(A, B)", "Plain(A, B).get"),
    *("Pair(A, B)", "closure(A, B)", "objects(A, B)", "collections.deque([A, B])"),
    *("types.SimpleNamespace(a=A, b=B)", "functools.partial(print, A, end=B)"),
    *("(lambda a=A, *, b=B: a)", "type('T', (), dict(a=A, b=B))", "[*range(40), A, B]"),
]
_USES = [
    ("S = NEST", "return S"),
    ("S = dict(g=NEST, n=0)", "S.update(params)", "S['n'] += 1", "return S['g']"),
    ("S = [NEST]", "S.append(params)", "return S[0]"),
    ("S = Plain(NEST, 0)", "S.last = params", "S._b += 1", "return S.get()"),
    ("S = dict([(0, NEST)])", "S[params['x']] = 1", "return S[int(params['x'])]"),
]


def random_model(rng):
    """A text whose numbers are to be filled in by `format`, and how many they are."""

    def nest(depth):
        if not depth or rng.random() < 0.25:
            return rng.choice(_LEAVES)
        before, between, after = rng.choice(_NESTS).replace("B", "A").split("A")
        return before + nest(depth - 1) + between + nest(depth - 1) + after

    text = _CLASSES + model(*_USES[rng.integers(len(_USES))]).replace("NEST", nest(5))
    return text.replace("#", "{}"), text.count("#")
