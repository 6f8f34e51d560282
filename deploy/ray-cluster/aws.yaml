# An autoscaling cluster for Ray's launcher. Workers are spot instances: a trial that loses one is retried.
# The head launches them with a role that may not look an image up, so first put Ubuntu's in ImageId below:
#
#   aws ssm get-parameter --region us-west-2 --query Parameter.Value --output text \
#       --name /aws/service/canonical/ubuntu/server/24.04/stable/current/amd64/hvm/ebs-gp3/ami-id
#
# Then, from the root of a clone, with your campaign file and solver in case/:
#
#   python -m build --wheel && mkdir -p ~/.ray
#   test -f ~/.ray/auth_token || (umask 077; openssl rand -hex 32 > ~/.ray/auth_token)
#   ray up deploy/ray-cluster/aws.yaml
#   ray exec deploy/ray-cluster/aws.yaml --tmux \
#       '~/env/bin/mfbo-ray run ~/case/campaign.toml --dir ~/runs/first --address auto --workers 64'
#   ray rsync-down deploy/ray-cluster/aws.yaml '~/runs/' runs/
cluster_name: mfbo-ray
max_workers: 8
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-west-2

auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  head:
    resources: { CPU: 0 } # The head holds the coordinator, and no trials.
    node_config:
      InstanceType: m6i.xlarge
      ImageId: &image ami-FILL-IN # See the top of this file.
      BlockDeviceMappings:
        - { DeviceName: /dev/sda1, Ebs: { VolumeSize: 100, DeleteOnTermination: false } }
  worker:
    min_workers: 1
    max_workers: 8
    resources: { CPU: 16 }
    node_config:
      InstanceType: c6i.4xlarge
      ImageId: *image
      InstanceMarketOptions: { MarketType: spot }
      BlockDeviceMappings:
        - { DeviceName: /dev/sda1, Ebs: { VolumeSize: 60 } }

file_mounts:
  ~/dist: ./dist
  ~/case: ./case
  ~/.ray/auth_token: ~/.ray/auth_token

setup_commands:
  - sudo apt-get update && sudo apt-get install -y python3-venv
  - python3 -m venv ~/env && ~/env/bin/pip install ~/dist/mfbo_ray-*.whl 'ray[default]' boto3
  - grep -q RAY_AUTH_MODE ~/.bashrc || echo 'export PATH=~/env/bin:$PATH RAY_AUTH_MODE=token RAY_worker_niceness=0' >> ~/.bashrc

# These machines are the cluster's alone, so `ray stop` can end nobody else's work.
head_start_ray_commands:
  - ray stop
  - RAY_AUTH_MODE=token ray start --head --port 6379 --autoscaling-config ~/ray_bootstrap_config.yaml --disable-usage-stats
worker_start_ray_commands:
  - ray stop
  - RAY_AUTH_MODE=token ray start --address "$RAY_HEAD_IP:6379"
