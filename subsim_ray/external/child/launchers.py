"""Programs that start the solver in their turn, such as mpirun."""

import re

from subsim_ray.external.child.process import LOG_BYTES, Outcome

LAUNCHERS = {"env", "mpiexec", "mpirun", "nice", "numactl", "srun", "taskset", "time", "timeout"}

UNPINNED = {
    "OMPI_MCA_hwloc_base_binding_policy": "none",  # Open MPI up to 4
    "PRTE_MCA_hwloc_default_binding_policy": "none",  # Open MPI 5
    "I_MPI_PIN": "0",  # Intel MPI
    "MV2_ENABLE_AFFINITY": "0",  # MVAPICH2
}
"""Each launcher takes the machine for its own, and would pin its ranks to the same first cores.

Every program gets these, since a script may call the launcher. The user's own settings win.
"""

# A launcher has no exit code of its own for a solver that it never started.
_REFUSALS = {
    "the solver is missing or cannot be executed": (
        r"was unable to find the specified executable"  # Open MPI
        r"|was unable to launch the specified application"
        r"|execvp error on file"  # MPICH and Intel MPI
        r"|error: execve\(\): "  # Slurm
    ),
    "it was asked for more ranks than there are cores": r"There are not enough slots available",
    "it refuses to run as root": r"has detected an attempt to run as root",
}


def refusal(outcome: Outcome) -> str | None:
    """Why a launcher did not start the solver, if it said so."""
    for stream in (outcome.stderr, outcome.stdout):
        text = stream.data[:LOG_BYTES].decode(errors="replace")
        for cause, pattern in _REFUSALS.items():
            if re.search(pattern, text):
                return cause
    return None
