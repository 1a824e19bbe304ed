# A Ray cluster on one machine, with as many workers as you like:
#
#     export RAY_AUTH_TOKEN=$(openssl rand -hex 32)
#     docker compose -f docker/compose.yaml up --build --detach --scale worker=4
#     subsim-ray submit examples/influenza/study.toml --address http://127.0.0.1:8265
#
# Scale again at any time: a running study uses new workers, and does without those that go.
name: subsim-ray

x-node: &node
  build:
    context: ..
    dockerfile: docker/Dockerfile
    args:
      SOLVERS: ${SOLVERS:-}
  environment:
    RAY_AUTH_MODE: token
    RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?Set RAY_AUTH_TOKEN to a long random text}
  init: true  # Reaps the processes that solvers leave.
  shm_size: 1gb
  restart: unless-stopped

services:
  head:
    <<: *node
    command: >-
      ray start --head --block --port=6379 --num-cpus=0 --dashboard-host=0.0.0.0
      --object-store-memory=500000000
    ports:
      - 127.0.0.1:8265:8265  # Whoever can submit a job can run any code.
    volumes:
      - runs:/runs
    healthcheck:
      test: [CMD, ray, status, --address=head:6379]
      interval: 30s
      timeout: 25s
      start_period: 60s

  worker:
    <<: *node
    # Without --num-cpus, each worker would offer all the CPUs of the machine.
    command: >-
      ray start --block --address=head:6379 --num-cpus=${WORKER_CPUS:-1}
      --object-store-memory=200000000
    depends_on:
      head:
        condition: service_healthy
    deploy:
      replicas: 2

volumes:
  runs:
