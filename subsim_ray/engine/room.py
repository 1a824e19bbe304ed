"""The disk and the memory that a run takes, and the refusal of one that cannot fit."""

import os
import shutil
from dataclasses import dataclass
from pathlib import Path

from subsim_ray.method.columns import LONG
from subsim_ray.model.errors import InputError

# Bytes, from `benchmarks.speed.long_outputs` and the formats.
_DISK_A_VALUE = 8 * (1 + 4 / 3)  # in the checkpoint, and as base64 in the journal
_DISK_A_SIMULATION = 300
_MEMORY_AT_REST = 150e6
_MEMORY_A_SIMULATION = 1000
_MEMORY_A_VALUE = 8 * 3  # A calculation on all that is held makes about two copies.
_AT_ONCE = 100  # long summaries, on their way to the journal or under a check


@dataclass(frozen=True)
class Room:
    """In bytes."""

    disk: float
    memory: float


def needed(count: float, width: int, dimension: int, together: float = 0) -> Room:
    """For `count` simulations, where a calculation takes the summaries of `together` at once."""
    held = count if width < LONG else min(max(together, _AT_ONCE), count)
    values = held * width + 2 * dimension * count
    return Room(
        count * (_DISK_A_SIMULATION + _DISK_A_VALUE * (width + 2 * dimension)),
        _MEMORY_AT_REST + _MEMORY_A_SIMULATION * count + _MEMORY_A_VALUE * values,
    )


def available(folder: Path) -> Room:
    """The free disk, and all the memory: other programs may yet give theirs back."""
    nearest = next(place for place in (folder, *folder.parents) if place.exists())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    limit = Path("/sys/fs/cgroup/memory.max")  # a container's
    if os.access(limit, os.R_OK) and (text := limit.read_text().strip()).isdigit():
        memory = min(memory, int(text))
    disk = shutil.disk_usage(nearest)
    # Some network file systems report no size at all.
    return Room(disk.free if disk.total else float("inf"), memory)


def lack(need: Room, have: Room) -> str | None:
    """What does not fit, in words."""
    if need.disk > have.disk:
        return f"{size(need.disk)} of disk, and {size(have.disk)} are free at the run folder"
    if need.memory > have.memory:
        return f"{size(need.memory)} of memory, and this machine has {size(have.memory)}"
    return None


def require(need: Room, folder: Path, count: int, width: int) -> None:
    if why := lack(need, available(folder)):
        raise InputError(
            f"The next {count:,} simulations, of {width:,} values each, need about {why}. Make "
            "room or choose another run_dir, shorten the output with a summary, or ask for fewer "
            "simulations. None of them was started."
        )


def size(count: float) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if count >= 0.995 * scale:
            return f"{float(f'{count / scale:.2g}'):,g} {unit}"
    return f"{float(f'{count / 1e3:.2g}'):g} kB"
