"""Programs, servers and guarded Python code as simulators."""

from subsim_ray.external.command import Command
from subsim_ray.external.dakota import Dakota
from subsim_ray.external.output.readers import Json, Npy, Numbers, Reader, Regex
from subsim_ray.external.output.table import Table
from subsim_ray.external.pest import Pest
from subsim_ray.external.python import PythonSimulator
from subsim_ray.external.umbridge import UMBridge

__all__ = [
    "Command",
    "Dakota",
    "Json",
    "Npy",
    "Numbers",
    "Pest",
    "PythonSimulator",
    "Reader",
    "Regex",
    "Table",
    "UMBridge",
]
