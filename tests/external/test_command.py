import contextlib
import os
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from subsim_ray.external import Command, Numbers, Regex, Table
from subsim_ray.external.child.verdict import KEPT_BYTES
from subsim_ray.identity.format1 import digest
from subsim_ray.model.errors import InputError, SimulationFailed, SimulatorUnavailable
from subsim_ray.shipping import pack, unpack


def failure(command, params=None):
    with pytest.raises(SimulationFailed) as caught:
        command(params or {}, np.random.default_rng(0))
    return caught.value


def test_values_reach_templates_arguments_environment_and_stdin(script, here, rng):
    (here / "deck.tpl").write_text("{{a}}\n")
    (here / "in.txt").write_text("{{v[1]}}\n")
    command = Command(
        [script('cat sub/deck - > out.txt; echo "$1" "$B" >> out.txt'), "{{n}}"],
        templates={"sub/deck": "deck.tpl", "in": "in.txt"},
        env={"B": "{{v[0]:.1f}}"},
        stdin="in",
        output="out.txt",
    )
    params = {"a": 0.25, "n": 3, "v": np.array([5.0, 6.0])}
    command.preflight(params, ())
    assert command(params, rng).tolist() == [0.25, 6, 3, 5]


def test_arguments_never_meet_a_shell(here, rng):
    command = Command(["echo", "a; echo 1", "$HOME", "*", "`echo 2`"], output=Regex("no match"))
    assert "a; echo 1 $HOME * `echo 2`" in failure(command).files["stdout.txt"].decode()


def test_the_seed_follows_the_generator():
    command = Command(["echo", "{{seed}}", "{{seed}}"])
    first, again, other = (command({}, np.random.default_rng(seed)) for seed in (1, 1, 2))
    assert first[0] == first[1] == again[0] != other[0]


@pytest.mark.parametrize(
    ("body", "options", "message"),
    [
        ("echo 1 2 3 > out.txt; exit 1", {}, "exited with code 1"),
        ("true", {}, "did not write it"),
        ("mkfifo out.txt", {}, "did not write it"),
        (": > out.txt", {}, "no numbers"),
        ("echo 1 2 > out.txt", {"n_values": 3}, "Read 2 values, but expected 3"),
        ("echo 1 NaN > out.txt", {}, "Value 2 of 2 is nan"),
        ("echo 1 > out.txt; kill -SEGV $$", {}, "killed by SIGSEGV"),
        ("echo 1 > out.txt; echo diverged", {"failure_patterns": "^div"}, "printed: diverged"),
        ("echo 1 > out.txt; printf oops >&2", {"failure_patterns": ["oops$"]}, "printed: oops"),
        ("echo 1 > out.txt", {"success_patterns": ["done"]}, "never printed 'done'"),
        ("(sleep 600; echo 1 > out.txt) &", {}, "processes of its own still ran"),
    ],
)
def test_a_failure_has_its_command_folder_and_log(script, here, body, options, message):
    (here / "deck").write_text("x = {{x}}")
    argv = [script(f"echo last words >&2; {body}"), "a b"]
    error = failure(Command(argv, ["deck"], output="out.txt", **options), {"x": 1.5})
    for part in (message, "./solver.sh 'a b'", "Folder: /", "  last words"):
        assert part in str(error)
    assert error.files["deck"] == b"x = 1.5"
    assert error.files["stderr.txt"].startswith(b"last words")
    assert "solver.sh" not in error.files


def test_accepted_codes_and_a_success_pattern(script, rng):
    argv = [script("echo 4; echo done >&2; exit 3")]
    assert Command(argv, exit_codes=[0, 3], success_patterns=["done"])({}, rng) == [4]


def test_a_flood_is_bounded_and_still_searched(script, here):
    (here / "deck").write_text("d" * 400_000)
    flood = "yes line | head -c 5000000"
    files = "for i in $(seq 60); do yes | head -c 300000 > f$i; done"
    argv = [script(f"echo first; {flood}; echo BAD; {flood}; echo last; {files}")]
    error = failure(Command(argv, ["deck"], output="f1", failure_patterns=["^BAD"]))
    log = error.files["stdout.txt"]
    assert "deck" in error.files and "f1" in error.files
    assert "printed: BAD" in str(error) and len(str(error)) < 2000
    assert log.startswith(b"first") and log.endswith(b"last\n") and len(log) < 70_000
    assert sum(map(len, error.files.values())) < KEPT_BYTES + 140_000


def test_a_long_answer_on_standard_output_is_whole(rng):
    assert Command(["seq", "50000"])({}, rng).tolist() == list(range(1, 50001))


def test_no_stale_output_is_read(script, here, rng):
    (here / "model").mkdir()
    (here / "model/out.txt").write_text("99")
    argv = [script('[ "$1" = 1 ] && echo 5 > out.txt; true'), "{{write}}"]
    command = Command(argv, files={".": "model"}, output="out.txt")
    assert command({"write": 1}, rng) == [5]
    assert "did not write" in str(failure(command, {"write": 0}))
    with pytest.raises(InputError, match="old copy"):
        Command(argv, files={"out.txt": "model/out.txt"}, output="out.txt")


def test_a_function_may_read_what_was_sent_but_not_an_old_answer(script, here, rng):
    (here / "model").mkdir()
    (here / "model/out.txt").write_text("5\n")
    (here / "model/gain").write_text("2")
    argv = [script('[ "$1" = 1 ] && echo 5 > out.txt; date > log'), "{{write}}"]

    def command(read):
        return Command(argv, files={".": "model"}, output=read)

    product = command(lambda folder: np.loadtxt(folder / "out.txt") * np.loadtxt(folder / "gain"))
    assert product({"write": 1}, rng) == 10
    assert "an old one" in str(failure(product, {"write": 0}))
    count = command(lambda folder: (folder / "stdout.txt").read_text().count("crack"))
    assert count({"write": 0}, rng) == 0


def test_files_keep_their_dates(here, rng):
    for name, size, date in [("small", 10, 3e8), ("large", 200_000, 4e8), ("twin", 200_000, 5e8)]:
        (here / name).write_bytes(bytes(size))
        os.utime(here / name, (date, date))
    names = ["small", "large", "twin"]
    command = Command(["find", *names, "-printf", "%T@ "], files=names)
    assert command({}, rng).tolist() == [3e8, 4e8, 5e8]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("mpirun"), reason="apt-get install openmpi-bin")
def test_mpirun_pins_no_rank_and_a_missing_solver_stops_the_run(rng):
    env = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    env |= {"OMPI_MCA_oob_tcp_if_include": "lo"}
    count = [sys.executable, "-Sc", "import os; print(len(os.sched_getaffinity(0)))"]
    cores = Command(["mpirun", "-np", "1", *count], env=env)({}, rng)
    assert cores == len(os.sched_getaffinity(0))
    for solver in ("nosuchsolver", "./nosuchsolver"):
        with pytest.raises(SimulatorUnavailable, match="solver is missing"):
            Command(["mpirun", "-np", "1", solver], env=env)({}, rng)


def test_folders_are_removed_as_it_goes(script, here, rng):
    argv = [script("mkdir -p a/b; touch a/b/c; chmod -R a-w a; echo 1; exit $1"), "{{code}}"]
    command = Command(argv, scratch="scratch")
    for _ in range(10):
        command({"code": 0}, rng)
        failure(command, {"code": 1})
    (root,) = (here / "scratch").iterdir()
    assert not list(root.iterdir())


@pytest.mark.parametrize("size", [10, 200_000])
def test_originals_and_cached_copies_are_never_harmed(script, here, rng, size):
    (here / "real deck").write_text("{{x}}\n")
    (here / "mesh").write_bytes(b"m" * size)
    (here / "deck").symlink_to("real deck")
    (here / "twin").symlink_to("mesh")
    body = "cat deck; tr -cd m < mesh | wc -c; printf xx 1<> mesh; tr -cd m < twin | wc -c"
    command = Command([script(f"{body}; echo 0 > deck")], ["deck"], ["mesh", "twin"])
    for _ in range(3):
        assert command({"x": 2.0}, rng).tolist() == [2, size, size]
    assert (here / "real deck").read_text() == "{{x}}\n"
    assert (here / "mesh").read_bytes() == b"m" * size


def test_a_large_file_is_written_once(here, rng):
    (here / "mesh").write_bytes(bytes(200_000))
    with contextlib.ExitStack() as held:  # An open file's inode is not given to another.

        def inode(folder):
            return os.fstat(held.enter_context((folder / "mesh").open()).fileno()).st_ino

        command = Command(["true"], files=["mesh"], output=inode)
        assert command({}, rng) == command({}, rng) != (here / "mesh").stat().st_ino


def test_it_travels_with_its_files_and_programs(script, here, rng):
    (here / "data/empty").mkdir(parents=True)
    (here / "data/k").write_text("7\n")
    (here / "data/up").symlink_to(here / "data")
    shutil.copy(shutil.which("cat"), here / "cat")
    (here / "solver.sh").write_text("#!/bin/sh\n[ -d data/empty ] && ./cat data/k\n")
    relative = pack(Command(["./solver.sh"], files=["data", "cat"]))
    absolute = pack(Command([here / "cat", here / "data/k"], files=[here / "cat", here / "data/k"]))
    shutil.rmtree(here)
    assert unpack(relative)({}, rng) == unpack(absolute)({}, rng) == [7]


def test_the_fingerprint_follows_content_and_not_place(tmp_path):
    def of(folder, deck="{{x}}", program="cat deck", **options):
        base = tmp_path / folder
        base.mkdir(exist_ok=True)
        (base / "deck").write_text(deck)
        (base / "run").write_text(f"#!/bin/sh\n{program}")
        return digest(Command(["./run"], ["deck"], base=base, **options))

    assert of("a") == of("b", timeout=5, scratch="s")
    others = [of("a", "{{x:.3e}}"), of("a", program="tac deck"), of("a", output=Table(columns=1))]
    assert len({of("a"), *others}) == 4


def test_a_changed_script_is_noticed_behind_an_absolute_path(script, here):
    script("echo 1")
    before = digest(Command(["sh", here / "solver.sh"]))
    script("echo 2")
    assert digest(Command(["sh", here / "solver.sh"])) != before


def test_the_expected_shape(rng):
    echo = ["printf", r"1 2\n3 4\n5 6\n"]
    table = [[1, 2], [3, 4], [5, 6]]
    for output in (None, Table(), [Table(columns=1), Table(columns=2)]):
        assert Command(echo, output=output).expecting((3, 2))({}, rng).tolist() == table
    assert Command(echo, output=Table()).expecting((2, 3))({}, rng).shape == (3, 2)
    assert Command(echo, output=[Regex("5"), Numbers(after="3")])({}, rng).tolist() == [5, 5, 6]
    assert "expected 8" in str(failure(Command(echo).expecting((4, 2))))
    with pytest.raises(InputError, match="gives 6 values, but 8"):
        Command(echo, n_values=6).expecting((4, 2))


def test_a_function_as_reader(rng):
    def words(folder):
        return {"said": (folder / "stdout.txt").read_text()}

    assert Command(["echo", "hi"], output=words)({}, rng) == {"said": "hi\n"}
    missing = failure(Command(["true"], output=lambda folder: np.loadtxt(folder / "out")))
    assert "FileNotFoundError" in str(missing) and "np.loadtxt" in str(missing)
    with pytest.raises(AttributeError):  # A mistake in the function is no failed simulation.
        Command(["true"], output=lambda folder: folder.raed())({}, rng)


def test_programs_get_decimal_points(monkeypatch, script):
    monkeypatch.setenv("LC_ALL", "de_DE.UTF-8")
    error = failure(Command([script('echo "<$LC_ALL|$LC_NUMERIC|$LANG>"; exit 1')]))
    assert "<|C|de_DE.UTF-8>" in str(error)


def test_a_forgotten_file_is_pointed_out(here):
    (here / "mesh.inp").write_text("1")
    assert "not in its folder: mesh.inp" in str(failure(Command(["cat", "mesh.inp"])))


def test_a_script_among_the_arguments_travels(here, rng):
    (here.parent / "model.py").write_text("print(1)")
    command = Command([sys.executable, "-S", "../model.py", "x" * 300 + ".py"])
    (here.parent / "model.py").unlink()
    assert command({}, rng) == [1]


def test_a_listed_file_outside_the_folder_means_its_copy(here, rng):
    (here.parent / "mesh").write_text("3")
    assert Command(["cat", "../mesh"], files=["../mesh"])({}, rng) == [3]


def test_threads_do_not_mix(rng):
    command = Command(["echo", "{{n}}"])
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(lambda n: command({"n": n}, rng)[0], range(30))) == list(range(30))


@pytest.mark.parametrize(
    ("argv", "message"),
    [
        (["no-such-solver", "{{a}}", "{{v}}"], "not found on the PATH.*on_workers_only"),
        (["echo 1", "{{a}}", "{{v}}"], "No shell"),
        (["./absent", "{{a}}", "{{v}}"], "not found"),
        (["./windows", "{{a}}", "{{v}}"], "Windows line ends"),
        (["./bare", "{{a}}", "{{v}}"], "#!/bin/sh"),
        (["echo", "{{A}}", "{{v}}"], "Did you mean 'a'"),
        (["echo", "{{v}}"], r"Unused parameter: a\."),
        (["echo", "{{a}}", "{{v[0]}}"], r"Unused parameter: v\[1\]\."),
        (["no-such-solver", "{{b}}"], "(?s)not found.*no parameter 'b'"),
    ],
)
def test_preflight(here, argv, message):
    (here / "windows").write_bytes(b"#!/bin/sh\r\necho 1\r\n")
    (here / "bare").write_text("echo 1\n")
    with pytest.raises(InputError, match=message):
        Command(argv).preflight({"a": 1.0, "v": np.ones(2), "sigma": 1.0}, {"sigma"})


def test_a_program_missing_on_a_worker_is_no_failed_simulation(script, here, rng):
    remote = Command(["no-such-solver"], on_workers_only=True)
    remote.preflight({}, ())
    (here / "odd").write_text("#!/no/such/interpreter\n")
    (here / "file").touch()
    unusable = Command(["true"], scratch="file/scratch")
    for command in (remote, Command([script("no-such-solver")]), Command(["./odd"]), unusable):
        with pytest.raises(SimulatorUnavailable):
            command({}, rng)


@pytest.mark.parametrize(
    "options",
    [
        {"argv": "ccx -i beam"},
        {"argv": []},
        {"templates": ["absent"]},
        {"templates": {"../deck": __file__}},
        {"files": {"/tmp/deck": __file__}},
        {"files": [os.devnull]},
        {"files": ["."]},
        {"files": [__file__, Path("/elsewhere", Path(__file__).name)]},
        {"output": Table},
        {"timeout": 0},
        {"exit_codes": []},
        {"failure_patterns": ["*ERROR"]},
        {"delimiters": ["{{"]},
        {"stdin": "absent"},
        {"env": {"A=B": "c"}},
        {"solver": "abaqus"},
    ],
)
def test_bad_input_is_refused_at_once(options):
    with pytest.raises(InputError):
        Command(**{"argv": ["true"], **options})
