"""A made-up PEST case: steady flow to a river through a strip of 35 zones, under 20 stresses.

Of its 50 parameters, 34 are log-transformed, 2 fixed and 3 tied, and 15 have a scale or an offset.
Of its 700 observations, 70 are forecasts with no weight. It has backslashes, two commands, prior
information, and observations in another order than the instructions read them.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from subsim_ray.model.types import Floats

ZONES, STRESSES, MEASURED, WIDTH = 35, 20, 18, 100.0
WELLS = (8, 16, 24, 32)


class Parameter(NamedTuple):
    name: str
    transform: str
    start: float
    low: float
    high: float
    scale: float = 1.0
    offset: float = 0.0
    parent: str = ""


def _transmissivity(zone: int) -> Parameter:
    if zone in (1, 18):
        return Parameter(f"t{zone}", "fixed", 140.0 + zone, 50, 500)
    if zone in (4, 12, 27):  # Each is listed before its parent.
        return Parameter(f"t{zone}", "tied", 120.0, 50, 500, parent=f"t{zone + 1}")
    return Parameter(f"t{zone}", "log", 150.0, 50, 500)


PARAMETERS = [
    *map(_transmissivity, range(1, ZONES + 1)),
    *(Parameter(f"r{i}", "none", 1.5, 0.5, 3.0, scale=1e-4) for i in range(1, 11)),
    *(Parameter(f"w{i}", "log", 0.15, 0.05, 0.5, scale=-1.0) for i in range(1, 5)),
    Parameter("river", "none", 0.0, -2.0, 2.0, offset=100.0),
]
ADJUSTABLE = [p for p in PARAMETERS if p.transform in ("log", "none")]
NAMES = [f"h{zone}_{stress}" for stress in range(1, STRESSES + 1) for zone in range(1, ZONES + 1)]
SD = np.resize([0.05, 0.1], MEASURED * ZONES)

# For each stress: a factor for the recharge, and whether each well pumps.
_STRESS = np.array(
    [[0.4 + 0.3 * (s % 5), *(s >> w & 1 for w in range(4))] for s in range(STRESSES)]
)
_FLOW = """\
FILENAME ~ /aquifer/ { t[FNR] = $1 }
FILENAME ~ /sources/ { source[$1] = $2 }
FILENAME ~ /stresses/ {
    q = 0
    for (z = 35; z >= 1; z--) {
        q += $1 * source["r" (int((z - 1) * 10 / 35) + 1)] * 100
        if (z % 8 == 0) q += $(1 + z / 8) * source["w" z / 8]
        rise[z] = q * 100 / t[z]
    }
    h = source["river"]
    for (z = 1; z <= 35; z++) printf "%d %d %.12e\\n", FNR, z, h += rise[z]
}
"""
_REPORT = """\
$2 == 1 { printf "\\n HEADS (m) UNDER STRESS %d\\n ZONE        HEAD\\n", $1 > "out/heads.txt" }
{ printf "%5d %15.8E\\n", $2, $3 > "out/heads.txt" }
"""


def adjustable_at(shares: Floats) -> Floats:
    """Rows of the adjustable parameters, at these shares of the way between their bounds."""
    columns = [
        p.low * (p.high / p.low) ** x if p.transform == "log" else p.low + (p.high - p.low) * x
        for p, x in zip(ADJUSTABLE, shares.T, strict=True)
    ]
    return np.stack(columns, axis=-1)


def heads(adjustable: Floats) -> Floats:
    """The model written out in NumPy: rows of the observations, in the order of `NAMES`."""
    own = dict(zip((p.name for p in ADJUSTABLE), adjustable.T, strict=True))
    starts = {p.name: p.start for p in PARAMETERS}
    columns = []
    for p in PARAMETERS:
        value = own[p.parent] * p.start / starts[p.parent] if p.parent else own.get(p.name, p.start)
        columns.append(np.broadcast_to(value * p.scale + p.offset, len(adjustable)))
    t, recharge, pumping, river = np.split(np.stack(columns, axis=1), [35, 45, 49], axis=1)
    zone = np.arange(ZONES)
    by_recharge = np.cumsum(WIDTH * recharge[:, zone * 10 // ZONES][:, ::-1], axis=1)[:, ::-1]
    by_wells = pumping[:, :, None] * (zone < np.array(WELLS)[:, None])
    flows = np.concatenate([by_recharge[:, None], by_wells], axis=1)
    rises = np.cumsum(flows * WIDTH / t[:, None], axis=2)
    return river + (_STRESS @ rises).reshape(len(t), -1)


def measurements(seed: int) -> Floats:
    """Data from one draw of the prior."""
    rng = np.random.default_rng(seed)
    return rng.normal(heads(adjustable_at(rng.random((1, len(ADJUSTABLE)))))[0, : SD.size], SD)


def write(folder: Path, seed: int = 0) -> None:
    """Write the model, `case.pst`, and `case2.pst`, which says the same with external tables."""
    forecasts = np.zeros(len(NAMES) - SD.size)
    columns = (
        np.append(measurements(seed), forecasts).tolist(),
        np.append(1 / SD, forecasts).tolist(),
    )
    observed = [f"{n.upper()} {x!r} {w!r} heads" for n, x, w in zip(NAMES, *columns, strict=True)]
    observed = np.random.default_rng(seed).permutation(observed).tolist()
    parameters = [
        f"{p.name} {p.transform} {'factor' if p.transform == 'log' else 'relative'} {p.start} "
        f"{p.low} {p.high} all {p.scale} {p.offset} 1"
        for p in PARAMETERS
    ]
    commands = [
        r"awk -f bin\flow.awk in\aquifer.dat in\sources.dat in\stresses.dat > out\raw.txt",
        r"awk -f bin\report.awk out\raw.txt",
    ]
    inputs = [r"pest\aquifer.tpl in\aquifer.dat", r"pest\sources.tpl IN\Sources.dat"]
    outputs = [r"pest\heads.ins out\heads.txt"]
    groups = ["* parameter groups", "all relative 0.01 0.01 switch 2.0 parabolic"]
    equation = "1.0 * log(t2) - 1.0 * log(t3) = 0.0"
    instructions = ["pif @"]
    for index, name in enumerate(NAMES):
        forms = f"l1 !dum! !{name}!", f"l1 [{name}]7:21", f"l1 ({name})7:9", f"l1 w w !{name}!"
        instructions += ["@HEADS@ @STRESS@", "l1"] * (index % ZONES == 0) + [forms[index % 4]]
    files = {
        "case.pst": [
            *(
                "pcf",
                "* control data",
                "restart estimation",
                "50 700 1 1 2",
                "2 1 single point 2 0 0",
            ),
            *("10.0 -3.0 0.3 0.03 10", "10.0 10.0 0.001", "0.1", "50 0.005 4 4 0.005 4", "1 1 1"),
            *(*groups, "* parameter data", *parameters),
            *(f"{p.name} {p.parent}" for p in PARAMETERS if p.parent),
            *("* observation groups", "heads", "smooth", "* observation data", *observed),
            *("* model command line", *commands, "* model input/output", *inputs, *outputs),
            *("* prior information", f"pi1 {equation} 1.0 smooth"),
        ],
        "case2.pst": [
            *("pcf version=2", "* control data keyword", "pestmode estimation", "noptmax 0"),
            *(*groups, "* parameter data external", "case2.par.csv"),
            *("* observation data external", "case2.obs.txt sep w"),
            *("* model command line", *commands),
            *("* model input external", "case2.in.csv", "* model output external", "case2.out.csv"),
            *("* prior information external", "case2.pi.csv"),
        ],
        "case2.par.csv": [
            "parnme,partrans,parchglim,parval1,parlbnd,parubnd,pargp,scale,offset,dercom,partied",
            *(
                f"{row} {p.parent}".replace(" ", ",")
                for row, p in zip(parameters, PARAMETERS, strict=True)
            ),
        ],
        "case2.obs.txt": ["name value weight group", *observed],
        "case2.in.csv": ["pest_file,model_file", *(line.replace(" ", ",") for line in inputs)],
        "case2.out.csv": ["pest_file,model_file", *(line.replace(" ", ",") for line in outputs)],
        "case2.pi.csv": ["pilbl,equation,weight,obgnme", f"pi1,{equation},1.0,smooth"],
        "pest/aquifer.tpl": ["ptf ~", *(f"~{p.name:18}~" for p in PARAMETERS[:ZONES])],
        "pest/sources.tpl": [
            "ptf $",
            *(f"{p.name} ${p.name.upper():18}$" for p in PARAMETERS[ZONES:]),
        ],
        "pest/heads.ins": instructions,
        # As PEST leaves them. A model that read these would not respond to its parameters.
        "in/aquifer.dat": ["150.0"] * ZONES,
        "in/sources.dat": [f"{p.name} {p.start * p.scale + p.offset}" for p in PARAMETERS[ZONES:]],
        "in/stresses.dat": [" ".join(map(repr, row)) for row in _STRESS.tolist()],
        "out/heads.txt": ["from an earlier run"],
        "bin/flow.awk": [_FLOW],
        "bin/report.awk": [_REPORT],
    }
    for name, lines in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        is_pests = name.startswith("case") or name.endswith(".ins")
        (folder / name).write_text("\n".join([*lines, ""]), newline="\r\n" if is_pests else "\n")
