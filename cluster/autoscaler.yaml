# A cluster on AWS that grows with the run and shrinks after it. Its workers are spot instances,
# since a lost one costs only the simulations that it was running.
#
#     ray get-auth-token --generate
#     ray up cluster/autoscaler.yaml
#     ray dashboard cluster/autoscaler.yaml      # forwards port 8265; leave it running
#     subsim-ray submit study.toml --address http://127.0.0.1:8265
#     ray down cluster/autoscaler.yaml           # only after the run is fetched
cluster_name: subsim-ray
max_workers: 20
idle_timeout_minutes: 10

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

docker:
  image: rayproject/ray:2.61.0-py311-cpu
  container_name: ray
  run_options:
    - --ulimit nofile=65536:65536
  head_run_options:
    - --volume subsim-runs:/home/ray/subsim-runs  # The run folders outlive the container.

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0}  # No simulation can take the memory that the driver needs.
    node_config:
      InstanceType: m6i.large
      BlockDeviceMappings: &disk
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 150}
  simulators:
    min_workers: 0
    max_workers: 20
    resources: {}  # CPUs are found by Ray. Add your own, such as {licence: 1}.
    node_config:
      InstanceType: c6i.4xlarge
      InstanceMarketOptions: {MarketType: spot}
      BlockDeviceMappings: *disk

file_mounts:
  ~/.ray/auth_token: ~/.ray/auth_token

# `submit` brings subsim_ray itself. Add your solver, and what your simulator imports.
setup_commands:
  - >-
    pip install "numpy>=1.26" "scipy>=1.11" "cloudpickle>=3" "click>=8.2" "pydantic>=2.7"
    "rich>=13" "typing-extensions>=4.6"
head_setup_commands:
  - pip install boto3
  - sudo chown ray /home/ray/subsim-runs

head_start_ray_commands:
  - ray stop
  - >-
    ray start --head --port=6379 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ray start --address="$RAY_HEAD_IP:6379"
