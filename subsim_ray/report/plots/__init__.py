"""The panels of each plot. Importing any of them needs matplotlib."""

from subsim_ray.report.files import optional

optional("matplotlib", "plots")
