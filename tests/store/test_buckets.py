"""A store in a bucket touches only its own keys, in few requests, and reports what it is refused."""

import json
import subprocess
import sys

import botocore.exceptions
import numpy as np
import pytest
import xarray
from s3fs.errors import translate_boto_error
from support import assert_same_states, files_of, run_here, serial, workflow

import gridfas
from gridfas.runtime.executor import InProcess
from gridfas.store import lease, retries
from gridfas.store.backend import Backend, StoreError
from gridfas.store.fence import FencedBackend
from gridfas.store.manifest import read_manifest
from gridfas.store.writer import Writer

DATA = np.arange(5, dtype=np.uint8)


def keys_in(s3, bucket, prefix=""):
    return {entry["Key"] for entry in s3.list_objects_v2(Bucket=bucket, Prefix=prefix).get("Contents", ())}


@pytest.mark.parametrize("name", ["run[1].zarr", "run*.zarr", "run1", "**", "r%31 é+#", "run1.zarr-b"])
def test_a_store_deletes_nothing_but_its_own_keys(s3, name):
    Backend("s3://runs/names/run1.zarr").put({"a/0": DATA, "b": DATA})
    neighbour, own = keys_in(s3, "runs", "names/"), Backend(f"s3://runs/names/{name}")
    own.put({"a/0": DATA, "a/1": DATA, "ab/0": DATA, "b": DATA})
    own.delete("a")
    assert own.keys() == {"ab/0", "b"}
    assert {"ab", "b"} <= set(own.names())
    own.delete_objects(["b", "never-written"])
    assert own.keys() == {"ab/0"}
    own.delete("")
    assert keys_in(s3, "runs", "names/") == neighbour == {"names/run1.zarr/a/0", "names/run1.zarr/b"}


def test_a_path_that_climbs_out_is_refused():
    with pytest.raises(gridfas.InputError, match="Write the address out"):
        Backend("s3://runs/a/../b.zarr")


def test_a_read_and_a_write_are_one_round_trip_each(s3):
    store, sent = Backend("s3://runs/trips"), []
    store.get(["absent"])
    events = store.store.fs._s3.meta.events
    events.register(
        "before-send.s3", lambda request, **_: sent.append((request.method, "Expect" in request.headers)), "spy"
    )
    store.put({"a": DATA})
    found = store.get(["a"])
    events.unregister("before-send.s3", unique_id="spy")
    assert sent == [("PUT", False), ("GET", False)]
    np.testing.assert_array_equal(found[0], DATA)


def test_only_the_first_of_two_writers_wins(s3, tmp_path):
    for store in (Backend("s3://runs/once"), Backend(str(tmp_path))):
        assert [store.put_json_once("a", number) for number in (1, 2)] == [1, 1]


def test_a_near_store_may_be_a_bucket_and_is_removed_from_it(s3, store):
    Backend("s3://runs/scratch").put({"notes": DATA})
    flow = workflow(store=store, until=3, tile=12, sites={"cloud": {"near": "s3://runs/scratch"}})
    executor, held = InProcess("cloud"), []
    executor.show_backlog = lambda tiles: held.append(len(keys_in(s3, "runs", "scratch/")) if len(held) == 8 else 0)
    assert_same_states(run_here(flow, executor), serial(workflow(until=3)))
    assert (max(held) > 8, keys_in(s3, "runs", "scratch/")) == (True, {"scratch/notes"})


def deny_deletes(s3, bucket):
    rule = {"Effect": "Deny", "Principal": "*", "Action": "s3:DeleteObject", "Resource": f"arn:aws:s3:::{bucket}/*"}
    s3.put_bucket_policy(Bucket=bucket, Policy=json.dumps({"Version": "2012-10-17", "Statement": [rule]}))


def test_a_bucket_that_refuses_deletes_is_named_before_any_write(s3, request):
    if "seaweedfs" in request.node.name:
        pytest.skip("its policies do not bind the administrator, who is its only user here")
    s3.create_bucket(Bucket="keeps")
    Backend("s3://keeps/old").put({"a/0": DATA})
    deny_deletes(s3, "keeps")
    with pytest.raises(gridfas.InputError, match="s3:DeleteObject"):
        run_here(workflow(store="s3://keeps/run.zarr"))
    with pytest.raises(StoreError, match=r"refused to delete old/a/0 .* s3:DeleteObject"):
        Backend("s3://keeps/old").delete("a")
    assert keys_in(s3, "keeps") == {"old/a/0"}


def answer(status, code):
    details = {"Error": {"Code": code, "Message": "my-bucket"}, "ResponseMetadata": {"HTTPStatusCode": status}}
    return translate_boto_error(botocore.exceptions.ClientError(details, "PutObject"))


@pytest.mark.parametrize(
    ("error", "transient"),
    [
        (botocore.exceptions.EndpointConnectionError(endpoint_url="http://127.0.0.1/my-bucket/a"), True),
        (botocore.exceptions.ReadTimeoutError(endpoint_url="http://127.0.0.1/my-bucket/Credentials"), True),
        (answer(503, "SlowDown"), True),
        (answer(500, "InternalError"), True),
        (answer(400, "RequestTimeout"), True),
        (answer(404, "NoSuchBucket"), False),
        (answer(403, "AccessDenied"), False),
        (answer(400, "InvalidRequest"), False),
        (botocore.exceptions.NoCredentialsError(), False),
        (botocore.exceptions.ParamValidationError(report="a name"), False),
        (OSError(116, "Stale file handle", "/data/my-bucket"), True),
        (OSError("Cannot call rmtree on a symbolic link"), False),
    ],
)
def test_errors_are_classed_by_type_and_code(error, transient):
    assert retries.is_transient(error) == transient


def test_an_outage_is_reported_while_it_is_waited_out(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(retries, "BACK_OFF", (0,) * 6)
    failures = [ConnectionResetError("reset")] * 5

    def flaky():
        if failures:
            raise failures.pop()

    Backend(str(tmp_path))._retried(flaky)
    assert caplog.text.count("is failing: reset") == 1


def test_a_driver_in_another_pid_namespace_is_not_taken_for_dead(store):
    container = ["unshare", "--pid", "--fork", "--mount-proc"]
    if sys.platform != "linux" or subprocess.run([*container, "true"], capture_output=True).returncode:
        pytest.skip("needs PID namespaces")
    look = (
        "import sys; from gridfas.store import backend, lease; print(lease.live_holder(backend.Backend(sys.argv[1])))"
    )
    with lease.Lease(Backend(str(store))) as claim:
        assert claim.token in subprocess.check_output([*container, sys.executable, "-c", look, store], text=True)


@pytest.mark.parametrize(
    "action", [lambda writer: writer.create({}), Writer.save, Writer.tidy], ids=["create", "save", "tidy"]
)
def test_a_driver_without_the_lease_changes_nothing(store, action):
    run_here(workflow(store=store, until=3, tile=12), load=False)
    manifest, before = read_manifest(Backend(str(store))), files_of(store)
    manifest.checkpoints = []
    with pytest.raises(gridfas.RunError, match="taken over"):
        action(Writer(FencedBackend(str(store), "another token"), manifest))
    assert files_of(store) == before
    assert gridfas.open_dataset(store).sizes["time"] == 2


def test_a_store_opens_as_a_tree_without_its_consolidated_metadata(store):
    run_here(workflow(store=store, until=3, tile=12), load=False)
    tree = xarray.open_datatree(store, engine="zarr", consolidated=False)
    assert tree["spin"].shape == (2, 24, 24)
    (pieces,) = store.glob("exchange/*/zarr.json")
    assert json.loads(pieces.read_text())["data_type"] == "bytes"
