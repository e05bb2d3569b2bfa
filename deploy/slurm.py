"""Run a workflow on Slurm, from a login node: python slurm.py FILE --queue NAME --jobs 4 --cores 32

It needs dask-jobqueue and cryptography, and a store that every node mounts. Jobs that end are replaced, so a
run may take longer than their wall time. If this script is stopped, the same command goes on from the store.
"""

import argparse
import asyncio
import logging
import sys
from pathlib import Path

import dask
from dask_jobqueue import SLURMCluster
from distributed import Client

import gridfas

FAILED_ROUNDS = 3  # of jobs that all end before a worker of theirs has joined


def make_cluster(options: argparse.Namespace) -> SLURMCluster:
    """Start a scheduler here, with no jobs yet."""
    return SLURMCluster(
        queue=options.queue,
        account=options.account,
        walltime=options.walltime,
        cores=options.cores,
        processes=options.cores,
        memory=options.memory,
        job_extra_directives=["--no-requeue"],  # this script replaces a job, so Slurm must not
        # Dask's profiler can hang or kill a worker on Python 3.11.
        job_script_prologue=[
            *(dask.config.get("jobqueue.slurm.job-script-prologue", None) or ()),
            "export DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED=False",
        ],
        security=True,  # a temporary key, which workers read from the shared folder
        protocol="tls",
        shared_temp_directory=str(Path.cwd()),
        scheduler_options={"dashboard_address": "127.0.0.1:0", "host": options.host},
        worker_extra_args=[
            "--dashboard-address",
            "127.0.0.1:0",
            *(["--interface", options.interface] if options.interface else []),
        ],
    )


async def listed_jobs() -> set[str] | None:
    """Return the ids of this user's jobs that have not ended, or None if Slurm does not answer."""
    squeue = await asyncio.create_subprocess_exec(
        "squeue", "--me", "--all", "-h", "-o", "%i", stdout=asyncio.subprocess.PIPE
    )
    listing, _ = await squeue.communicate()
    return None if squeue.returncode else set(listing.decode().split())


async def replace_ended_jobs(cluster: SLURMCluster, client: Client, jobs: int, seconds: float) -> None:
    """Take ended jobs off the cluster's books, so that it submits new ones.

    Dask notices the end of a job only if the job has one process, and only if that has joined.
    """
    joined, failures = set(), 0
    while failures < FAILED_ROUNDS * jobs:
        await asyncio.sleep(seconds)
        submitted = {
            name: job.job_id for name, job in cluster.workers.items()
        }  # before the listing, which has them all
        names = {str(worker["name"]) for worker in cluster.scheduler_info["workers"].values()}
        joined |= {submitted[name] for name in submitted if name in names or f"{name}-0" in names}
        if (listed := await listed_jobs()) is not None:
            ended = {name: job_id for name, job_id in submitted.items() if job_id not in listed}
            failures = 0 if names else failures + len(set(ended.values()) - joined)
            for job_id in ended.values():
                print(f"Job {job_id} has ended, and is replaced.", file=sys.stderr)
            await cluster.scale_down(list(ended))
    print(f"error: {failures} jobs ended before their workers had joined. See their slurm-*.out.", file=sys.stderr)
    await client.close()  # which stops the run


def main() -> None:
    """Run the workflow that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file")
    parser.add_argument("--queue")
    parser.add_argument("--account")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--cores", type=int, default=8, help="for each job")
    parser.add_argument("--memory", default="16GB", help="for each job")
    parser.add_argument("--walltime", default="04:00:00")
    parser.add_argument("--host", help="this machine's address, as the compute nodes reach it")
    parser.add_argument("--interface", help="the network interface that workers listen on, such as ib0")
    parser.add_argument("--poll", type=float, default=15, help="seconds between looks at the queue")
    parser.add_argument("--dry-run", action="store_true", help="print the job script and stop")
    options = parser.parse_args()
    logging.getLogger("gridfas").setLevel(logging.INFO)
    logging.getLogger("gridfas").addHandler(logging.StreamHandler())
    try:
        workflow = gridfas.Workflow.load(options.file)
        with make_cluster(options) as cluster:
            if options.dry_run:
                print(cluster.job_script())
                return
            cluster.adapt(minimum_jobs=options.jobs, maximum_jobs=options.jobs)
            with Client(cluster) as client:
                cluster.loop.add_callback(replace_ended_jobs, cluster, client, options.jobs, options.poll)
                print(gridfas.run(workflow, client, resume=True))
    except (gridfas.InputError, gridfas.RunError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, gridfas.InputError) else 1)
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
