"""The deployment files against their schemas, and the package as users install it."""

import importlib.metadata
import json
import os
import re
import subprocess
import sys

import pytest
from support import ROOT

pytestmark = pytest.mark.slow


def test_the_slurm_job_script_uses_tls(tmp_path):
    pytest.importorskip("dask_jobqueue")
    options = ["--dry-run", "--host", "127.0.0.1", "--queue", "short", "--cores", "4"]
    command = [sys.executable, ROOT / "deploy/slurm.py", ROOT / "workflows/ising.toml", *options]
    script = subprocess.check_output(command, cwd=tmp_path, text=True)
    subprocess.run(["bash", "-n"], input=script, text=True, check=True)
    for part in ("#SBATCH -p short", "tls://127.0.0.1", "--tls-key", "--nworkers 4", "--dashboard-address 127.0.0.1"):
        assert part in script


def test_the_compose_file_fits_its_schema_and_publishes_no_port():
    pytest.importorskip("check_jsonschema")
    file = ROOT / "deploy/compose.yaml"
    subprocess.run(
        [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec", file], check=True
    )
    assert not re.search(r"^\s*ports:", file.read_text(), re.MULTILINE)


def test_the_kubernetes_job_fits_the_operators_schema():
    jsonschema, yaml = pytest.importorskip("jsonschema"), pytest.importorskip("yaml")
    try:
        files = importlib.metadata.files("dask-kubernetes")
    except importlib.metadata.PackageNotFoundError:
        pytest.skip("needs dask-kubernetes")
    definition = yaml.safe_load(next(f for f in files if f.match("crds/daskcluster.yaml")).read_text())
    (version,) = definition["spec"]["versions"]
    job, driver = yaml.safe_load_all((ROOT / "deploy/kubernetes.yaml").read_text())
    assert (driver["apiVersion"], driver["kind"]) == ("batch/v1", "Job")  # which is started again after an eviction
    assert "--resume" in driver["spec"]["template"]["spec"]["containers"][0]["args"]

    def closed(schema):  # Kubernetes drops unknown keys silently
        if not isinstance(schema, dict):
            return schema
        strict = {"additionalProperties": False} if "properties" in schema and "type" in schema else {}
        return strict | {key: closed(value) for key, value in schema.items()}

    assert job["apiVersion"] == f"{definition['spec']['group']}/{version['name']}"
    jsonschema.validate(job["spec"], closed(version["schema"]["openAPIV3Schema"]["properties"]["spec"]))


def test_an_installed_copy_runs_outside_the_checkout(tmp_path):
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    tools = tmp_path / "venv/bin"
    subprocess.run([tools / "pip", "wheel", "-q", "--no-deps", "-w", tmp_path, ROOT], check=True)
    (wheel,) = tmp_path.glob("*.whl")
    for wanted in (wheel, f"git+{ROOT.as_uri()}"):  # they share their dependencies, which take a minute to install
        subprocess.run([tools / "pip", "install", "-q", "--no-compile", wanted], check=True)
        command = [tools / "gridfas", "run", ROOT / "workflows/ising.toml", "--out", "ising.zarr", "--overwrite"]
        output = subprocess.check_output([*command, "--json"], cwd=tmp_path, env=os.environ | {"PYTHONPATH": ""})
        assert json.loads(output)["events"] == pytest.approx(1536**2 * 200, rel=1e-3)
        subprocess.run([tools / "pip", "uninstall", "-q", "-y", "gridfas"], check=True)
