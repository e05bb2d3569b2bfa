"""Large pieces are streamed to their files and mapped from them. Here every piece counts as large."""

import errno
import mmap
from types import SimpleNamespace

import numpy as np
import pytest
import zarr
from support import StopAfter, assert_same_states, files_of, run_here, serial, workflow

from gridfas.store import bundles, large_objects
from gridfas.store.backend import Backend, StoreError
from gridfas.store.large_objects import Streamed

KEYS = {"until": 2, "every": 0.5, "tile": 12, "model": {"name": "heat", "dt": 0.1}, "initial__u": "random"}


@pytest.fixture(autouse=True)
def all_large(monkeypatch):
    monkeypatch.setattr(large_objects, "LARGE", 1)
    monkeypatch.setattr(bundles, "_BLOCK_BYTES", 50)
    monkeypatch.setattr(
        large_objects, "_LOCAL_FILE_SYSTEMS", {each.fstype for each in large_objects.psutil.disk_partitions(True)}
    )


def test_a_streamed_piece_is_a_zarr_chunk_and_is_read_in_place(tmp_path):
    backend, values = Backend(str(tmp_path)), np.arange(3 * 7 * 11, dtype="i2").reshape(3, 7, 11)[:, 1:, ::2]
    backend.put_json({"a/zarr.json": bundles.bundles_metadata((1,), ("piece",))})
    backend.put({"a/c/0": bundles.bundle("a/c/0", {"state": {"odd": values[:, :1, :1], "all": values}})})
    (buffer, missing) = backend.view(["a/c/0", "a/c/1"])
    assert isinstance(buffer.base.obj, mmap.mmap) and missing is None
    assert values.tobytes() in zarr.open_array(tmp_path / "a")[:][0]  # Zarr checks the checksum
    backend.delete("a")
    np.testing.assert_array_equal(bundles.unbundle("a/c/0", buffer).arrays["state"]["all"], values, strict=True)


@pytest.mark.parametrize("damage", [lambda data: data[:-9], lambda data: data[:99] + b"?" + data[100:], lambda _: b""])
def test_a_run_goes_back_from_a_damaged_piece(store, damage, caplog):
    with pytest.raises(KeyboardInterrupt):
        run_here(workflow(store=store, **KEYS), StopAfter(20))
    for path in store.glob("exchange/*/c/*/0"):
        path.write_bytes(damage(path.read_bytes()))
    assert_same_states(run_here(workflow(store=store, **KEYS), resume=True), serial(workflow(**KEYS)))
    assert "fails its checksum" in caplog.text


@pytest.mark.parametrize(("code", "kept"), [(errno.ENOSPC, b"old"), (errno.EIO, b"new")])
def test_a_failed_write_leaves_the_old_object_or_is_tried_again(tmp_path, code, kept):
    failures = [OSError(code, "failed")]

    def blocks():
        yield np.frombuffer(b"ne", np.uint8)
        if failures:
            raise failures.pop()
        yield np.frombuffer(b"w", np.uint8)

    (tmp_path / "a").write_bytes(b"old")
    try:
        Backend(str(tmp_path)).put({"a": Streamed(3, blocks)})
    except StoreError as error:
        assert "is full" in str(error)
    assert files_of(tmp_path) == {"a": kept}


def test_nothing_is_mapped_on_a_network_file_system(tmp_path, monkeypatch):
    mounts = [
        ("/", "ext4"),
        (f"{tmp_path}/home", "ext4"),
        (f"{tmp_path}/home", "nfs4"),
        (f"{tmp_path}/home/tmp", "xfs"),
    ]
    listed = [SimpleNamespace(mountpoint=place, fstype=kind) for place, kind in mounts]
    monkeypatch.setattr(large_objects.psutil, "disk_partitions", lambda all: listed)
    monkeypatch.setattr(large_objects, "_LOCAL_FILE_SYSTEMS", {"ext4", "xfs"})
    found = [large_objects.can_map(tmp_path / name) for name in ("homely/run", "home/run", "home/tmp/run")]
    assert found == [True, False, True]
