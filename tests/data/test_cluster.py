"""A Dask cluster that cannot do the work is refused, and one that can is used however small."""

import sys
from contextlib import ExitStack
from subprocess import DEVNULL, PIPE, Popen

import pytest
from distributed import Client, LocalCluster

import dcv
from dcv.data.cluster import completed, connected
from dcv.errors import ConfigError
from tests.processes import tank


def local_cluster(workers):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        silence_logs=50,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )


def test_a_cluster_with_no_workers_is_refused(empty_cache):
    with local_cluster(0) as cluster, pytest.raises(ConfigError, match="has no workers"):
        dcv.solve(tank(), data={"cluster": cluster.scheduler_address, "deadline": 0.2})


@pytest.mark.parametrize("fault", ["other solvers", "no dcv"])
def test_a_worker_that_joins_late_is_checked_too(fault, monkeypatch):
    with local_cluster(1) as cluster, connected(cluster.scheduler_address, 60) as client:
        assert list(completed(client, abs, {7: (-2,)})) == [(7, 2)]
        cluster.scale(0)
        cluster.sync(cluster._correct_state)
        if fault == "no dcv":
            monkeypatch.setitem(sys.modules, "dcv.optimal.problem", None)
        else:
            monkeypatch.setattr("dcv.optimal.problem.REVISION", -1)
        cluster.scale(1)
        with pytest.raises(ConfigError, match="needs the dcv and CasADi"):
            list(completed(client, abs, {7: (-2,)}))


def test_a_cluster_of_one_thread_does_the_work(empty_cache):
    with local_cluster(1) as cluster, Client(cluster) as client:
        dcv.solve(tank(), 3, data={"cluster": cluster.scheduler_address})
        (count,) = client.run(lambda dask_worker: dask_worker.state.executed_count).values()
    assert count == 2  # the nominal scenario, and one chunk


SCHEDULER = """
import asyncio, sys
sys.modules["dcv"] = None
from distributed import Scheduler
async def main():
    async with Scheduler(host="127.0.0.1", dashboard=False, dashboard_address="127.0.0.1:0") as s:
        print(s.address, flush=True)
        await s.finished()
asyncio.run(main())
"""


def test_a_scheduler_needs_no_dcv(empty_cache):
    with ExitStack() as running:

        def start(*arguments):
            command = [sys.executable, *arguments]
            process = running.enter_context(Popen(command, stdout=PIPE, stderr=DEVNULL, text=True))
            running.callback(process.kill)
            return process

        address = start("-c", SCHEDULER).stdout.readline().strip()
        local = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
        start("-m", "distributed.cli.dask_worker", address, "--no-nanny", "--nthreads=2", *local)
        assert dcv.solve(tank(), data={"cluster": address})[0].status == "optimal"
