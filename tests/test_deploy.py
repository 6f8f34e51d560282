"""The deployment files that cannot be run here. tests/cluster runs the Slurm script."""

import json
import shlex

import jsonschema
import ray
import typer.main
import yaml
from support import ROOT

from mfbo_ray.cli import app

DEPLOY = ROOT / "deploy"


def parsed(command):
    """The arguments that the command line would take from it."""
    _, name, *args = shlex.split(command)
    return typer.main.get_command(app).commands[name].make_context(name, args).params


def manifests(folder):
    """What `kubectl apply` or `kubectl delete` acts on, if it is given the folder."""
    return [
        each for file in (DEPLOY / folder).glob("*.yaml") for each in yaml.safe_load_all(file.read_text())
    ]


def test_the_launcher_file_fits_rays_schema():
    schema = json.loads((ROOT / ray.__path__[0] / "autoscaler/ray-schema.json").read_text())
    config = yaml.safe_load((DEPLOY / "ray-cluster/aws.yaml").read_text())
    jsonschema.validate(config, schema)
    assert config["head_node_type"] in config["available_node_types"]
    # The role that Ray gives the head has rights to EC2 and S3 only, so it cannot resolve an image by SSM.
    assert all(
        t["node_config"]["ImageId"].startswith("ami-") for t in config["available_node_types"].values()
    )


def test_the_ray_job_keeps_its_campaign_on_the_volume_and_has_a_group_for_each_fidelity():
    (job,), (claim,) = manifests("kuberay"), manifests("kuberay/volume")
    cluster = job["spec"]["rayClusterSpec"]
    head = cluster["headGroupSpec"]["template"]["spec"]
    assert head["volumes"][0]["persistentVolumeClaim"]["claimName"] == claim["metadata"]["name"]
    mount = head["containers"][0]["volumeMounts"][0]["mountPath"]
    assert str(parsed(job["spec"]["entrypoint"])["directory"]).startswith(mount)
    assert ray.__version__.rpartition(".")[0] == cluster["rayVersion"].rpartition(".")[0]
    # Only so does the operator send a token. One that a pod had been given by hand would differ from it.
    assert cluster["authOptions"] == {"mode": "token"} and "RAY_AUTH" not in json.dumps(job)
    for group in cluster["workerGroupSpecs"]:
        (resources,) = shlex.split(group["rayStartParams"]["resources"])
        assert list(json.loads(resources)) == [group["groupName"]]


def test_deleting_the_job_or_the_reader_leaves_the_volume():
    (job,), (reader,), (claim,) = map(manifests, ["kuberay", "kuberay/reader", "kuberay/volume"])
    assert (job["kind"], reader["kind"], claim["kind"]) == ("RayJob", "Pod", "PersistentVolumeClaim")
    assert reader["spec"]["volumes"][0]["persistentVolumeClaim"]["claimName"] == claim["metadata"]["name"]


def test_compose_starts_no_service_without_its_secret_and_has_none_on_a_command_line():
    services = yaml.safe_load((DEPLOY / "compose/compose.yaml").read_text())["services"]
    secrets = {
        "postgres": "POSTGRES_PASSWORD",
        "mlflow": "MLFLOW_AUTH_ADMIN_PASSWORD",
        "head": "RAY_AUTH_TOKEN",
        "worker": "RAY_AUTH_TOKEN",
    }
    for name, service in services.items():
        assert ":?" in service["environment"][secrets[name]] and "$" not in service.get("command", "")


def test_the_image_copies_what_exists_and_compose_publishes_only_on_loopback():
    lines = (DEPLOY / "compose/Dockerfile").read_text().splitlines()
    sources = [source for line in lines if line.startswith("COPY") for source in line.split()[1:-1]]
    assert sources and all((ROOT / source).exists() for source in sources)
    services = yaml.safe_load((DEPLOY / "compose/compose.yaml").read_text())["services"]
    assert [port for s in services.values() for port in s.get("ports", [])] == ["127.0.0.1:5000:5000"]
    assert all(set(s.get("depends_on", [])) <= set(services) for s in services.values())
