"""Control files and an output, as pyemu reads them and as this package does."""

import json
import subprocess
from pathlib import Path

import numpy as np

from subsim_ray.external.pest_instructions import parse_instructions
from subsim_ray.study.pest.control import read_control
from subsim_ray.study.pest.inference import inference_of

# pyemu pins NumPy, so it runs in an interpreter of its own. It also writes both forms again.
_READ = """
import json, sys, pyemu
for version in (1, 2):
    pyemu.Pst("case.pst").write(f"pyemu{version}.pst", version=version)
found = {}
for name in sys.argv[1:]:
    pst = pyemu.Pst(name)
    found[name] = {
        "parameters": pst.parameter_data.to_dict("index"),
        "observations": pst.observation_data[["obsval", "weight"]].to_dict("index"),
        "commands": pst.model_command,
        "equations": pst.nprior,
    }
heads = pyemu.pst_utils.InstructionFile("pest/heads.ins").read_output_file("out/heads.txt")
json.dump(found | {"heads": heads.obsval.to_dict()}, open("pyemu.json", "w"), default=int)
"""
_FILES = ("case.pst", "case2.pst", "pyemu1.pst", "pyemu2.pst")


def compare_readings(folder: Path, python: str) -> dict[str, str]:
    """How many entries agree in each file of the case in `folder`."""
    model = "awk -f bin/flow.awk in/aquifer.dat in/s*.dat | awk -f bin/report.awk"
    subprocess.run(["sh", "-c", model], cwd=folder, check=True)
    subprocess.run([python, "-c", _READ, *_FILES], cwd=folder, check=True, capture_output=True)
    theirs = json.loads((folder / "pyemu.json").read_text())
    agreed = {name: _agreements(folder / name, theirs[name]) for name in _FILES}
    reader = parse_instructions((folder / "pest/heads.ins").read_bytes(), "heads.ins", "heads.txt")
    ours = reader.read((folder / "out/heads.txt").read_bytes())
    agreed["heads.txt"] = (ours == np.array([theirs["heads"][n] for n in reader.names])).tolist()
    return {name: f"{sum(same)} of {len(same)} agree" for name, same in agreed.items()}


def _agreements(path: Path, theirs: dict) -> list[bool]:
    control = read_control(path)
    ours = inference_of(control)
    priors, data = ({row["name"]: row for row in rows} for rows in (ours.priors, ours.data))
    same = [control.commands == theirs["commands"], control.n_equations == theirs["equations"]]
    for name, p in theirs["parameters"].items():
        expected = {"name": name, "group": p["pargp"]}
        if p["partrans"] == "fixed":
            expected["value"] = p["parval1"]
        elif p["partrans"] == "tied":
            ratio = p["parval1"] / theirs["parameters"][p["partied"]]["parval1"]
            expected |= {"tied": p["partied"], "scale": ratio}
        else:
            family = {"log": "loguniform", "none": "uniform"}[p["partrans"]]
            expected |= {"distribution": family, "low": p["parlbnd"], "high": p["parubnd"]}
        change = ours.scale.get(name, 1), ours.offset.get(name, 0)
        same.append(priors[name] == expected and change == (p["scale"], p["offset"]))
    for name, o in theirs["observations"].items():
        if o["weight"]:  # pandas may miss the last digit.
            pair = data[name]["value"], data[name]["sd"]
            same.append(bool(np.allclose(pair, (o["obsval"], 1 / o["weight"]), 1e-14, 0)))
        else:
            same.append(name in ours.derived)
    return same
