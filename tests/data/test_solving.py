"""Whatever happens on the way, the same request gives the same dataset."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import dcv
from dcv.data import workers
from dcv.errors import DataError, SolveError
from dcv.optimal.outcome import Outcome
from tests.processes import tank

COUNT = 320
SCRIPT = f"import dcv, tests.processes as p; dcv.dataset(p.tank(), scenarios={COUNT}, workers=1)"


def table(count=COUNT, case=None, **settings):
    return np.array(list(dcv.dataset(case or tank(), scenarios=count, **settings).columns.values()))


def chunks(cache):
    return sorted(cache.glob("optimal-*/*-1/[!.]*.npz"))


def wait_for_a_chunk(cache):
    deadline = time.monotonic() + 120
    while not chunks(cache) and time.monotonic() < deadline:
        time.sleep(0.005)


@pytest.fixture(scope="module")
def reference():
    return table(workers=2)


@pytest.fixture
def solves(monkeypatch):
    """The number of scenarios that each chunk had to solve."""
    counts, solve = [], workers.solve_chunk

    def counted(problem, chunk, known, *more):
        if chunk.examples:  # which the nominal scenario has not
            counts.append(len(chunk.scenarios) - len(known))
        return solve(problem, chunk, known, *more)

    monkeypatch.setattr(workers, "solve_chunk", counted)
    return counts


def test_more_scenarios_reuse_the_solved_ones_on_any_number_of_workers(
    reference, empty_cache, solves
):
    table(40, workers=1)
    np.testing.assert_array_equal(table(workers=3), reference)
    assert sum(solves) == COUNT


def test_an_edited_equation_is_solved_anew(reference):
    edited = dcv.dataset(tank(dynamics=lambda v: {"x": -0.3 * v.x + v.u}), scenarios=8)
    assert not np.allclose(edited["u"], dcv.dataset(tank(), scenarios=8)["u"])


def test_damaged_entries_are_rebuilt(empty_cache, solves, caplog):
    before = table(96)
    truncated, flipped, _ = chunks(empty_cache)
    truncated.write_bytes(truncated.read_bytes()[:500])
    content = bytearray(flipped.read_bytes())
    content[-2000] ^= 1
    flipped.write_bytes(content)
    np.testing.assert_array_equal(table(96), before)
    assert sum(solves) == 96 + 64
    assert "damaged" in caplog.text


def test_a_full_disk_loses_nothing(reference, empty_cache, monkeypatch, solves):
    save = np.savez

    def filling(path, **arrays):
        if len(chunks(empty_cache)) < 2:
            return save(path, **arrays)
        path.write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(DataError, match="No space left"):
        patch.setattr(np, "savez", filling)
        table()
    assert len(list(empty_cache.glob("optimal-*/*-1/*"))) == 2
    np.testing.assert_array_equal(table(), reference)


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_run_resumes(stop, reference, empty_cache, solves):
    listen = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
    run = subprocess.Popen([sys.executable, "-c", listen + SCRIPT], stderr=subprocess.DEVNULL)
    wait_for_a_chunk(empty_cache)
    run.send_signal(stop)
    assert run.wait(60) != 0
    np.testing.assert_array_equal(table(), reference)
    assert 0 < sum(solves) < COUNT


def test_two_runs_share_a_cache(reference, empty_cache):
    with ThreadPoolExecutor(2) as pool:
        for result in [*pool.map(table, [COUNT, COUNT]), table()]:
            np.testing.assert_array_equal(result, reference)


def test_a_spare_worker_compiles_for_many_scenarios_only(empty_cache, monkeypatch):
    built, prepare = [], workers.prepare_solver

    def watched(problem, deadline):
        prepare(problem, deadline)
        built.append(len(list(empty_cache.glob("compiled/*.so"))))

    monkeypatch.setattr(workers, "prepare_solver", watched)
    monkeypatch.setattr(workers, "solve_chunk", lambda *_: [Outcome("failed", "as told")])
    for count, processes in ((32, 2), (COUNT, 1), (COUNT, 2)):
        with pytest.raises(SolveError, match="as told"):
            table(count, workers=processes)
        shutil.rmtree(next(empty_cache.glob("optimal-*")))
    assert built == [5]  # the plant's step, and both passes for one scenario and for a batch


def test_without_a_compiler_the_result_is_the_same_and_it_says_so_once(empty_cache, reference):
    script = (
        "import dcv, tests.processes as p\nfor n in (4, 8): d = dcv.dataset(p.tank(), scenarios=n)"
    )
    run = subprocess.run(
        [sys.executable, "-c", f"{script}\nprint(*d['u'])"],
        env=os.environ | {"CC": "no-such-compiler"},
        capture_output=True,
        text=True,
        check=True,
    )
    assert run.stderr.count("No C compiler") == 1
    assert not (empty_cache / "compiled").exists()
    inputs = np.array(run.stdout.split(), dtype=float)
    np.testing.assert_allclose(inputs, reference[-1, : len(inputs)], atol=1e-9)


def test_a_dask_cluster_survives_the_loss_of_a_worker(empty_cache, monkeypatch):
    from distributed import Client, LocalCluster

    # These make a chunk too large to travel inside a task of joblib's.
    unused = [dcv.Disturbance("d", size=4, distribution=1)]

    quiet = {"dashboard_address": None, "host": "127.0.0.1", "silence_logs": 50}
    quiet["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **quiet) as cluster,
        Client(cluster) as client,
    ):
        victim, done_at_kill = min(client.run(os.getpid).values()), []

        def kill():
            wait_for_a_chunk(empty_cache)
            os.kill(victim, signal.SIGKILL)
            done_at_kill.append(len(chunks(empty_cache)))

        killer = threading.Thread(target=kill)
        killer.start()
        result = table(case=tank(disturbances=unused), cluster=cluster.scheduler_address)
        killer.join()
    assert done_at_kill[0] < COUNT // workers.CHUNK
    monkeypatch.setenv("DCV_CACHE_DIR", str(empty_cache.with_name("alone")))
    np.testing.assert_array_equal(result, table(case=tank(disturbances=unused), workers=1))
