"""A run gives the serial states after a hundred random kills."""

import collections
import random
import time

import psutil
import pytest
from clusters import Processes, kill
from support import COMMAND, assert_same_states, committed_phases, run_here, serial, workflow, write_workflow

import gridfas

KILLS = 100


@pytest.mark.slow
def test_a_hundred_random_kills(tmp_path, store):
    """The run is extended whenever it finishes, so that every kill meets a live one."""
    dice, kills, until, launches = random.Random(0), collections.Counter(), 0, 0
    file = write_workflow(
        tmp_path / "flow.toml", "[schedule]\ntile = 64\n[output]\nevery = 50\nlst_every = 50\n", shape="[256, 256]"
    )
    with Processes() as processes:
        scheduler = driver = None
        workers = [None] * 3
        while sum(kills.values()) < KILLS:
            if scheduler is None or scheduler.poll() is not None:
                for worker in filter(None, [*workers, driver]):
                    kill(worker)
                scheduler, address = processes.scheduler()
            workers = [w if w and w.poll() is None else processes.worker(address, "--nthreads", 1) for w in workers]
            if driver is None or driver.poll() is not None:
                assert driver is None or driver.returncode in (0, -9)
                until += 2000 * (driver is None or driver.returncode == 0)
                arguments = ["run", file, "--out", store, "--resume", "--set", f"until={until}", "--scheduler", address]
                driver, launches = processes.start(*COMMAND, *arguments), launches + 1
                before = committed_phases(store)
                while committed_phases(store) == before and driver.poll() is None:
                    time.sleep(0.05)
            time.sleep(dice.expovariate(1.0))
            if driver.poll() is None:
                victim = dice.choices(["worker", "driver", "scheduler"], [80, 15, 5])[0]
                process = {"worker": dice.choice(workers), "driver": driver, "scheduler": scheduler}[victim]
                kills[victim] += psutil.pid_exists(process.pid)
                kill(process)
    keys = {"shape": (256, 256), "until": until, "every": 50, "lst_every": 50}
    disturbed = committed_phases(store)
    found = run_here(workflow(store=store, **keys), resume=True)
    assert_same_states(found, serial(workflow(**keys)))
    assert disturbed > 0
    assert gridfas.open_dataset(store, "trace").load().sizes["task"] > 16 * disturbed
    print(
        f"\n{dict(kills)}; {launches} starts; {disturbed} of {found.sizes['phase']} phases under fire; states identical"
    )
