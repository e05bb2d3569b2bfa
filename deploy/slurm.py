"""Run a workflow on Slurm, from a login node: python slurm.py FILE --queue NAME --jobs 4 --cores 32

It needs dask-jobqueue and cryptography, and a store that every node mounts. Jobs that end are replaced,
and if this script is stopped, the same command goes on from the store.
"""

import argparse
import sys
from pathlib import Path

from dask_jobqueue import SLURMCluster
from distributed import Client

import gridfas


def make_cluster(options: argparse.Namespace) -> SLURMCluster:
    return SLURMCluster(
        queue=options.queue,
        account=options.account,
        walltime=options.walltime,
        cores=options.cores,
        processes=options.cores,
        memory=options.memory,
        security=True,  # a temporary key, which workers read from the shared folder
        protocol="tls",
        shared_temp_directory=str(Path.cwd()),
        scheduler_options={"dashboard_address": "127.0.0.1:0", "host": options.host},
        worker_extra_args=["--dashboard-address", "127.0.0.1:0"],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file")
    parser.add_argument("--queue")
    parser.add_argument("--account")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--cores", type=int, default=8, help="for each job")
    parser.add_argument("--memory", default="16GB", help="for each job")
    parser.add_argument("--walltime", default="04:00:00")
    parser.add_argument("--host", help="this machine's address, as the compute nodes reach it")
    parser.add_argument("--dry-run", action="store_true", help="print the job script and stop")
    options = parser.parse_args()
    try:
        workflow = gridfas.Workflow.load(options.file)
        with make_cluster(options) as cluster:
            if options.dry_run:
                print(cluster.job_script())
                return
            cluster.adapt(minimum_jobs=options.jobs, maximum_jobs=options.jobs)
            with Client(cluster) as client:
                client.wait_for_workers(options.cores)
                print(gridfas.run(workflow, client, resume=True))
    except (gridfas.InputError, gridfas.RunError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, gridfas.InputError) else 1)


if __name__ == "__main__":
    main()
