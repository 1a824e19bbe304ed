# A Ray node with subsim_ray. From the root of the repository:
#
#     docker build -f docker/Dockerfile -t subsim-ray --build-arg SOLVERS="ngspice calculix-ccx" .
FROM python:3.11-slim-bookworm

# Debian packages to add. KubeRay's probes need wget.
ARG SOLVERS=""
# hadolint ignore=DL3008,SC2086
RUN apt-get update \
    && apt-get install --yes --no-install-recommends wget $SOLVERS \
    && rm -rf /var/lib/apt/lists/*

# Not in a virtual environment: KubeRay starts Ray in a login shell, which resets PATH.
WORKDIR /opt/source
COPY pyproject.toml requirements.lock README.md LICENSE ./
COPY subsim_ray subsim_ray
RUN pip install --no-cache-dir --constraint requirements.lock ".[cluster,plots,xlsx]"
COPY examples /opt/examples

RUN useradd --create-home --uid 1000 ray && install -d -o ray -g ray /runs
USER 1000
WORKDIR /home/ray
ENV SUBSIM_RAY_RUNS=/runs RAY_USAGE_STATS_ENABLED=0
CMD ["subsim-ray", "--help"]
