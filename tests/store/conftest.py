import boto3
import pytest
from clusters import Processes, s3_environment
from relay import Relay
from support import wait_until


def takes_writes(client):
    """SeaweedFS answers some seconds before it can store anything."""
    try:
        if not client.list_buckets()["Buckets"]:
            client.create_bucket(Bucket="runs")
        return client.put_object(Bucket="runs", Key="ready", Body=b"yes")
    except client.exceptions.ClientError:
        return False


@pytest.fixture(scope="session", params=["moto", pytest.param("seaweedfs", marks=pytest.mark.opt_in)])
def s3_port(request, tmp_path_factory):
    """The port of an S3 server that has the bucket "runs"."""
    with Processes() as processes, pytest.MonkeyPatch.context() as patch:
        port = processes.s3() if request.param == "moto" else processes.seaweedfs(tmp_path_factory.mktemp("weed"))
        for name, value in s3_environment(f"http://127.0.0.1:{port}").items():
            patch.setenv(name, value)
        client = boto3.Session().client("s3")
        wait_until(lambda: takes_writes(client))
        patch.undo()
        yield port


@pytest.fixture
def s3(s3_port, monkeypatch):
    """A client of that server, which gridfas now uses too."""
    for name, value in s3_environment(f"http://127.0.0.1:{s3_port}").items():
        monkeypatch.setenv(name, value)
    return boto3.Session().client("s3")


@pytest.fixture
def relay(s3, s3_port, monkeypatch):
    """A relay between gridfas and that server."""
    with Relay(s3_port) as relay:
        monkeypatch.setenv("AWS_ENDPOINT_URL", relay.endpoint)
        monkeypatch.setattr("botocore.retries.standard.ExponentialBackoff.delay_amount", lambda *_: 0)
        yield relay
