"""The real solvers' silent faults. Each has a control which shows that the fault is real."""

import numpy as np
import pytest

from subsim_ray.external import Command, Pest, Table
from subsim_ray.model.errors import InputError, SimulationFailed

MODES = Table("beam.dat", after="E I G E N V A L U E", columns=4, rows=2)
STEEL = {"E": 2.1e11, "depth": 0.03}
# Euler and Bernoulli's first frequencies about the two axes.
THEORY = [16.710, 25.065]


@pytest.fixture
def beam(need, here, examples):
    need("ccx")

    def build(old="", new="", job="beam", **options):
        deck = (examples / "cantilever/beam.inp").read_text()
        assert old in deck
        (here / "beam.inp").write_text(deck.replace(old, new))
        return Command(["ccx", "-i", job], ["beam.inp"], **{"output": MODES, **options})

    return build


def test_calculix_gets_numbers_that_it_reads_whole(beam, rng):
    # Python prints this density with 21 characters, and CalculiX then loses its exponent.
    params = {"E": 0.21, "rho": 7.850000000000123e-09, "depth": 0.03}
    assert beam("7850.0", repr(params["rho"]))(params, rng)[0] < 1
    np.testing.assert_allclose(beam("7850.0", "{{rho}}")(params, rng), THEORY, rtol=0.015)


def test_calculix_refuses_a_format_of_21_characters(beam, rng):
    command = beam("{{E}}", "{{E:.15e}}")
    with pytest.raises(InputError, match="only 20 characters"):
        command.preflight(STEEL, ())
    with pytest.raises(InputError, match="only 20 characters"):
        command(STEEL, rng)
    assert beam("{{E}}", "{{E:.15e}}", solver="other")(STEEL, rng)[0] < 1


@pytest.mark.parametrize("argv", [["/opt/ccx_2.20_MT"], ["nice", "-n", "5", "ccx"]])
def test_calculix_is_known_under_other_names(here, argv):
    (here / "deck").write_text("{{E:.17g}}")  # It is too long only for some values.
    with pytest.raises(InputError, match="only 20 characters"):
        Command(argv, ["deck"], on_workers_only=True).preflight({"E": 1.0}, ())


def test_calculix_behind_a_wide_pest_field(beam, here, rng):
    beam("{{E}}", "~E" + " " * 25 + "~")
    (here / "beam.tpl").write_text(
        "ptf ~\n" + (here / "beam.inp").read_text().replace("{{depth}}", "~depth  ~")
    )
    (here / "beam.ins").write_text(
        "pif @\n@E I G E N V A L U E@\n@(CYCLES/TIME@\nl2 !dum! !dum! !dum! !f1!\nl1 [f2]40:55\n"
    )
    model = Pest(["ccx", "-i", "beam"], {"beam.inp": "beam.tpl"}, {"beam.dat": "beam.ins"})
    np.testing.assert_allclose(model(STEEL, rng), THEORY, rtol=0.015)


def test_calculix_exits_0_on_a_missing_deck(beam, rng):
    with pytest.raises(SimulationFailed, match=r"^The program printed: \*ERROR.*cannot open"):
        beam(job="other")(STEEL, rng)
    with pytest.raises(SimulationFailed, match=r"^Cannot read beam\.dat"):  # So it did exit with 0.
        beam(job="other", solver="other")(STEEL, rng)


def test_calculix_exits_0_on_a_misspelt_keyword(beam, rng):
    with pytest.raises(SimulationFailed, match=r"Card image cannot be.*\n.*\n  \*BOUNDRY"):
        beam("*BOUNDARY", "*BOUNDRY")(STEEL, rng)
    assert beam("*BOUNDARY", "*BOUNDRY", solver="other")(STEEL, rng)[0] < 1


# The source has no solution after 1 ms, so the analysis stops half-way.
ABORTS = """Aborted half-way
V1 in 0 DC 1
R1 in mid {{R}}
L1 mid out 0.01 IC=0
C1 out 0 1e-6 IC=0
B1 x 0 V = time < 1e-3 ? 0 : (v(x) > 0.5 ? 0 : 1)
R2 x 0 1
.control
tran 1e-4 2e-3 0 1e-6 uic
linearize v(out)
wrdata out.txt v(out)
quit
.endc
.end
"""


def test_ngspice_pads_an_aborted_run_and_exits_0(need, here, rng):
    need("ngspice")
    (here / "deck.cir").write_text(ABORTS)
    arguments = ["ngspice", "-n", "-b", "deck.cir"], ["deck.cir"], [], Table("out.txt", columns=2)
    with pytest.raises(SimulationFailed, match=r"printed: .*simulation\(s\) aborted"):
        Command(*arguments)({"R": 20.0}, rng)
    padded = Command(*arguments, solver="other")({"R": 20.0}, rng)
    assert len(padded) == 21 and abs(padded[-1] - 0.921) > 0.3


def test_ngspice_matches_the_closed_form(need, examples, rng):
    need("ngspice")
    t = np.linspace(1e-4, 2e-3, 20)
    command = Command(
        ["ngspice", "-n", "-b", "circuit.cir"],
        ["circuit.cir"],
        output=Table(after="Index", columns="v(out)", time="time", times=t),
        base=examples / "circuit",
    )
    decay, turn = 1e3, np.sqrt(1e8 - 1e6)
    exact = 1 - np.exp(-decay * t) * (np.cos(turn * t) + decay / turn * np.sin(turn * t))
    np.testing.assert_allclose(command({"R": 20.0, "L": 0.01}, rng), exact, atol=1e-3)
