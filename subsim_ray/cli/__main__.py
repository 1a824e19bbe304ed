"""``python -m subsim_ray.cli``, for where the package is importable but not installed."""

from subsim_ray.cli.main import main

if __name__ == "__main__":
    main(prog_name="subsim-ray")
