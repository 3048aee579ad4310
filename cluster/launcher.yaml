# Push the image of cluster/Dockerfile, and set `image`, the region, and YOUR-AMI to the result of
#   aws ssm get-parameter --query Parameter.Value --output text --name \
#     /aws/service/deeplearning/ami/x86_64/base-oss-nvidia-driver-gpu-ubuntu-24.04/latest/ami-id
# Then:
#   export RAY_AUTH_MODE=token
#   ray get-auth-token --generate > /dev/null
#   ray up cluster/launcher.yaml
#   ray dashboard cluster/launcher.yaml      # an SSH tunnel to http://127.0.0.1:8265
cluster_name: opf-ray
max_workers: 65
idle_timeout_minutes: 3

provider:
  type: aws
  region: us-east-1

auth:
  ssh_user: ubuntu

docker:
  image: opf-ray:latest
  container_name: opf-ray

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0}
    node_config:
      InstanceType: m6i.xlarge
      # Ray's default machine image has an NVIDIA driver too old for torch, which needs 580.
      ImageId: &ami YOUR-AMI
  gpu:
    min_workers: 0
    max_workers: 1
    resources: {CPU: 4, GPU: 1}
    node_config: {InstanceType: g5.xlarge, ImageId: *ami}
  cpu:
    min_workers: 0
    max_workers: 64
    resources: {CPU: 16}
    node_config:
      InstanceType: c6i.4xlarge
      ImageId: *ami
      InstanceMarketOptions: {MarketType: spot}

file_mounts:
  ~/.ray/auth_token: ~/.ray/auth_token

setup_commands: []
head_setup_commands: []
worker_setup_commands: []

# The image turns token authentication on and usage reports off.
head_start_ray_commands:
  - ray stop
  - ray start --head --port=6379 --dashboard-host=127.0.0.1 --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ray start --address=$RAY_HEAD_IP:6379
