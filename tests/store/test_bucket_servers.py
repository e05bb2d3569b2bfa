"""Buckets that are busy, strict or odd in the ways that their providers document."""

import base64
import hashlib
import multiprocessing
import pickle
import random
import uuid
from collections import Counter
from itertools import pairwise

import cloudpickle
import numpy as np
import pytest
from clusters import SECRET
from relay import refusal
from support import assert_same_states, command_here, run_here, serial, wait_until, workflow

import gridfas
from gridfas.runtime.dask import remote
from gridfas.runtime.dask.executor import DaskExecutor
from gridfas.runtime.executor import InProcess
from gridfas.store import lease, link, retries
from gridfas.store.backend import Backend, StoreError

pytestmark = pytest.mark.long

DATA = np.arange(5, dtype=np.uint8)
SMALL = {"until": 1, "scheme": "serial"}


@pytest.fixture
def url(s3):
    return f"s3://runs/{uuid.uuid4().hex}.zarr"


@pytest.fixture
def hurry(monkeypatch):
    monkeypatch.setattr(retries, "BACK_OFF", (0.001,) * len(retries.BACK_OFF))


def test_only_the_requests_that_failed_are_sent_again(relay, url, hurry):
    seen = Counter()

    def fail_some_four_times(request):
        seen[request.key] += 1
        if request.key.endswith("0") and seen[request.key] <= 4:
            return refusal(503, "SlowDown")
        return wait_until(lambda: unless_failed(relay.forward(request)))

    def unless_failed(answer):  # as SeaweedFS does while it makes a volume
        return answer if answer[0] == 200 else None

    relay.meddle = fail_some_four_times
    Backend(url).put({str(number): DATA for number in range(64)})
    assert Counter(seen.values()) == {1: 57, 5: 7}
    assert len(Backend(url).keys()) == 64


def test_retries_are_spread_out():
    pauses = [retries.Retries("here", True).pause_after(TimeoutError(), 2) for _ in range(50)]
    assert len(set(pauses)) == 50
    assert 0.5 * retries.BACK_OFF[2] <= min(pauses) < max(pauses) <= 1.5 * retries.BACK_OFF[2]


def test_a_run_is_made_and_read_while_a_quarter_of_the_requests_fail(relay, url, hurry):
    chance = random.Random(0)
    relay.meddle = lambda request: refusal(503, "SlowDown") if chance.random() < 0.25 else None
    assert_same_states(run_here(workflow(store=url, **SMALL), InProcess()), serial(workflow(**SMALL)))


@pytest.mark.parametrize(("status", "tries"), [(503, 12), (403, 1)])
def test_a_look_at_a_store_waits_for_a_busy_server_and_for_no_other(relay, url, hurry, status, tries):
    relay.meddle = lambda request: refusal(status, "No")
    with pytest.raises(StoreError):
        Backend(url, patient=False).get(["a"])
    assert len(relay.requests) == tries


def test_a_worker_gets_ready_through_an_outage(relay, url, hurry, pair, monkeypatch):
    failures = []
    prepare = remote.prepare

    def prepare_in_an_outage(*arguments):
        failures.extend([refusal(503, "SlowDown")] * 7)
        return prepare(*arguments)

    monkeypatch.setattr(remote, "prepare", prepare_in_an_outage)
    relay.meddle = lambda request: failures.pop() if failures and request.key.endswith("driver/zarr.json") else None
    assert_same_states(gridfas.run(workflow(store=url, **SMALL), pair).dataset, serial(workflow(**SMALL)))
    assert not failures


def test_any_412_means_that_the_object_exists_and_a_409_is_tried_again(relay, url, hurry):
    store = Backend(url)
    assert store.put_json_once("mark", 1) == 1
    answers = [refusal(412, "PreconditionFailed"), refusal(409, "ConditionalRequestConflict")]
    relay.meddle = lambda request: answers.pop() if request.method == "PUT" else None
    assert store.put_json_once("mark", 2) == 1
    assert not answers


def test_two_workers_share_a_near_store_in_a_bucket(s3, store, pair):
    flow = workflow(store=store, until=2, tile=12, sites={"cloud": {"near": "s3://runs/shared-near"}})
    assert_same_states(gridfas.run(flow, pair).dataset, serial(workflow(until=2)))
    assert Backend("s3://runs/shared-near").keys() == set()


def test_a_store_whose_keys_were_all_deleted_is_empty(relay, url):
    run_here(workflow(store=url, **SMALL), InProcess(), load=False)
    Backend(url).delete_objects(Backend(url).keys())

    def list_an_emptied_folder(request):  # as SeaweedFS does for a while
        if "delimiter" in request.path and request.path.count("%2F") == 2:
            status, headers, body = relay.forward(request)
            folder = f"<CommonPrefixes><Prefix>{url.rpartition('/')[2]}/spin/</Prefix></CommonPrefixes>"
            return status, headers, body.replace(b"</ListBucketResult>", f"{folder}</ListBucketResult>".encode())

    relay.meddle = list_an_emptied_folder
    assert "spin" in Backend(url).names()
    with pytest.raises(gridfas.InputError, match="There is no store"):
        gridfas.open_dataset(url)
    assert run_here(workflow(store=url, **SMALL), InProcess()).attrs["complete"]


def test_a_server_that_wants_content_md5_on_batches_of_deletes(relay, url):
    def insist(request):
        wanted = base64.b64encode(hashlib.md5(request.body).digest()).decode()
        if request.method == "POST" and request.headers["Content-MD5"] != wanted:
            return refusal(400, "MissingContentMD5")

    relay.meddle = insist
    Backend(url).put({"a/0": DATA, "b": DATA})
    Backend(url).delete("a")
    Backend(url).delete_objects(["b"])
    assert Backend(url).keys() == set()


def test_measuring_a_link_writes_no_key_twice(relay, url):
    link.measure_link(Backend(url))
    written = [request.key for request in relay.requests if request.method == "PUT"]
    assert len(set(written)) == len(written) >= 3
    assert Backend(url).keys() == set()


def test_heartbeats_keep_to_googles_limit_and_grow_rare_in_a_bucket(url):
    driver = lease.Lease(Backend(url))
    beats = [0.0]
    while beats[-1] < 86_400:
        beats.append(beats[-1] + driver._pause(beats[-1]))
    assert min(later - earlier for earlier, later in pairwise(beats)) >= 2
    assert len(beats) < 9000


def test_the_lease_is_removed_although_a_second_change_to_it_is_refused(relay, url, hurry):
    refusals = [refusal(429, "TooManyRequests")] * 4
    with lease.Lease(Backend(url)):
        relay.meddle = lambda request: refusals.pop() if refusals and request.method == "POST" else None
    assert Backend(url).keys() == set()


def test_a_pickled_dataset_holds_its_address_and_no_secret(url):
    expected = run_here(workflow(store=url, **SMALL), InProcess())
    dataset = gridfas.open_dataset(url)
    assert dataset.spin[0].size == dataset.spin[0].values.size  # so that a connection is open
    for lazy in (dataset, dataset.chunk(), dataset.spin.chunk().mean().data):
        packed = cloudpickle.dumps(lazy)
        assert url.encode() in packed
        assert SECRET.encode() not in packed
        assert b"dummy-key" not in packed
    assert_same_states(pickle.loads(pickle.dumps(dataset)), expected)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_process_reads_a_bucket(url):
    expected = int(run_here(workflow(store=url, **SMALL), InProcess()).spin.sum())
    opened_before = gridfas.open_dataset(url)
    context = multiprocessing.get_context("fork")
    sums = context.SimpleQueue()
    child = context.Process(
        target=lambda: sums.put([int(each.spin.sum()) for each in (gridfas.open_dataset(url), opened_before)]),
        daemon=True,
    )
    child.start()
    child.join(60)
    assert child.exitcode == 0
    assert sums.get() == [expected] * 2
    assert int(opened_before.spin.sum()) == expected


@pytest.mark.slow
@pytest.mark.parametrize("held", ["draft", "move"])
def test_an_upload_that_is_held_up_cannot_land_in_the_next_run(relay, url, pair, capsys, monkeypatch, held):
    """The worker's request waits at the server until the user has stopped the run and made another."""
    monkeypatch.setattr("gridfas.runtime.dask.executor._STOP_SECONDS", 0)
    keys = {"shape": (200, 200), "store": url, "lst_every": 0, **SMALL}
    waiting = []
    mended = []
    answered = []

    def hold_the_first_state(request):
        is_draft = request.key.endswith(".partial") and len(request.body) > 4000 and b"zarr" not in request.body
        is_held = is_draft if held == "draft" else request.key.endswith("/spin/c/0/0/0")
        if request.method == "PUT" and is_held and not waiting:
            waiting.append(request)
            wait_until(lambda: mended)
            answered.append(relay.forward(request))
            return answered[0]

    def stop_once_it_waits(self, seconds, wait=DaskExecutor.wait):
        if waiting:
            raise KeyboardInterrupt
        return wait(self, seconds)

    relay.meddle = hold_the_first_state
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(DaskExecutor, "wait", stop_once_it_waits)
        gridfas.run(workflow(seed=1, **keys), pair)
    run_here(workflow(seed=2, **keys), InProcess(), overwrite=True, load=False)
    mended.append(True)
    wait_until(lambda: answered and not remote._running)
    assert_same_states(gridfas.open_dataset(url), serial(workflow(seed=2, **keys)))
    assert command_here(capsys, "status", url, "--verify")[0] == 0
    assert Backend(url).keys("driver") == set()
