"""The Runner on one machine, and the random streams."""

import hashlib
import multiprocessing
import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import work_units
from threadpoolctl import threadpool_info, threadpool_limits

from popfit.errors import ComputationError, InputError, Place
from popfit.parallel import Runner, cores, local, stream, subseed, usable_cores


def test_streams_are_a_fixed_function_of_seed_and_labels():
    digest = hashlib.sha256(b'[1, "chain", 2]').digest()
    assert subseed(1, "chain", np.int64(2)) == int.from_bytes(digest[:8]) // 2
    assert stream(1, "chain", 2).random() == np.random.default_rng(int.from_bytes(digest[16:])).random()
    names = [(1,), (2,), (-1,), (2**70,), (1, 0), (1, "0"), (1, 0, 0), (1, "a", "b"), (1, "ab")]
    assert len({subseed(*name) for name in names}) == len({stream(*name).random() for name in names}) == len(names)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="no affinity on this system")
def test_usable_cores_follow_affinity():
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        assert usable_cores() == 1
    finally:
        os.sched_setaffinity(0, cores)


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/pod/job", {"pod/cpu.max": "50000 100000", "pod/job/cpu.max": "max 100000"}, 1),
        ("4:cpu,cpuacct:/docker/a", {"cpu,cpuacct/cpu.cfs_quota_us": "4", "cpu,cpuacct/cpu.cfs_period_us": "1"}, 4),
        ("4:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
        ("nonsense", {}, 64),
    ],
)
def test_usable_cores_follow_a_containers_quota(tmp_path, monkeypatch, groups, files, expected):
    for name, text in {"own": groups, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(cores, "OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(cores, "GROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    assert usable_cores() == expected


def test_a_script_needs_no_main_guard_where_workers_are_spawned(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import operator\nfrom popfit.parallel import Runner, local\nlocal.START_METHOD = 'spawn'\n"
        "with Runner(2) as runner:\n    print(runner.map(operator.mul, 3, [1, 2]))\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("[3, 6]\n", "")


def test_only_a_killed_worker_is_blamed_on_memory():
    with Runner(2) as runner, pytest.raises(ComputationError, match="status 3") as caught:
        runner.map(work_units.leave, 3, [0, 1])
    assert "memory" not in str(caught.value)


@pytest.mark.parametrize(("jobs", "start"), [(1, None), (3, None), (2, "spawn")])
def test_results_are_those_of_a_plain_loop(jobs, start, monkeypatch):
    monkeypatch.setattr(local, "START_METHOD", start or local.START_METHOD)
    with Runner(jobs) as runner:
        assert runner.map(work_units.draw, 5, []) == []
        for seed in [*range(12), 0, 11]:  # more shared objects than a worker keeps
            assert runner.map(work_units.draw, seed, range(seed)) == [work_units.draw(seed, u) for u in range(seed)]
        assert runner.map(work_units.strided, None, [0, 1])[0].flags.c_contiguous
    assert not multiprocessing.active_children()


def test_workers_and_their_shared_object_last_between_maps():
    visits = []
    with Runner(2) as runner:
        first, second = (runner.map(work_units.count_visit, visits, [0, 1]) for _ in range(2))
        assert first == [(pid, 1) for pid, _ in second]
        assert [count for _, count in second] == [2, 2]
        assert visits == []
        assert runner.map(work_units.count_visit, visits, [0]) == [(os.getpid(), 1)]
        assert runner.map(work_units.count_visit, visits, [0, 1], light=True) == [(os.getpid(), 2), (os.getpid(), 3)]


@pytest.mark.parametrize("jobs", [1, 2])
def test_blas_has_one_thread_inside_and_its_own_number_after(jobs, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        with Runner(jobs) as runner:
            with Runner():
                pass
            assert runner.map(work_units.blas_threads, None, [0, 1]) == [{1}, {1}]
        assert all(library in threadpool_info() for library in before)
    assert os.environ["OPENBLAS_NUM_THREADS"] == "2"


@pytest.mark.parametrize("jobs", [1, 4])
def test_the_lowest_numbered_failure_is_raised_without_waiting_for_later_units(jobs):
    with Runner(jobs) as runner:
        with pytest.raises(InputError) as caught:
            runner.map(work_units.fail_late_or_early, 600, range(6))
        assert caught.value.args == ("unit 1", "Mend it.", Place("a.yaml", 3))
        with pytest.raises(ZeroDivisionError):
            runner.map(work_units.divide, 6, [1, 0])
        assert runner.map(work_units.divide, 6, [1, 2, 3]) == [6, 3, 2]


def test_a_killed_worker_is_a_failed_computation():
    with Runner(2) as runner, pytest.raises(ComputationError, match="killed by signal 9"):
        runner.map(work_units.kill, None, [0, 1])


def test_progress_counts_units_of_labelled_maps_only():
    bars = {}

    class Recorder:
        @contextmanager
        def task(self, label, total):
            yield bars.setdefault((label, total), []).append

    with Runner(2, progress=Recorder()) as runner, runner.task("rounds", None) as advance:
        runner.map(work_units.divide, 1, [1, 2, 3], label="starts")
        runner.map(work_units.divide, 1, [1, 2], label="points", light=True)
        runner.map(work_units.divide, 1, [1, 2])
        advance(5)
    assert bars == {("rounds", None): [5], ("starts", 3): [1, 1, 1], ("points", 2): [1, 1]}


HANGING_RUN = """
import sys, signal, work_units
from popfit.parallel import Runner
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    with Runner(2) as runner:
        runner.map(work_units.announce_and_hang, None, range(4))
except KeyboardInterrupt:
    sys.exit(130)
"""


@pytest.mark.parametrize(
    ("send", "number", "status"),
    [(os.killpg, signal.SIGINT, 130), (os.kill, signal.SIGKILL, -9)],
    ids=["ctrl-c", "kill"],
)
def test_workers_end_silently_with_their_parent(send, number, status):
    with subprocess.Popen(
        [sys.executable, "-c", HANGING_RUN],
        cwd=Path(__file__).parent,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        start_new_session=True,
    ) as run:
        assert len({int(run.stdout.readline()) for _ in range(2)}) == 2
        send(run.pid, number)
        assert run.communicate(timeout=60) == (b"", b"")  # the pipes close only when every worker is gone
    assert run.returncode == status


def test_quick_units_travel_together_and_keep_their_order_and_first_failure(monkeypatch):
    sizes, next_size = [], local._Parcel.next_size
    monkeypatch.setattr(local, "PARCEL_SECONDS", 1000.0)  # so that every unit is quick, even on a busy machine
    monkeypatch.setattr(local._Parcel, "next_size", lambda p: sizes.append(len(p.indices)) or next_size(p))
    with Runner(2) as runner:
        assert runner.map(work_units.divide, 6, range(1, 401)) == [6 / k for k in range(1, 401)]
        assert sum(sizes) == 400
        assert len(sizes) < 40
        with pytest.raises(ZeroDivisionError):
            runner.map(work_units.divide, 6, [*range(1, 200), 0, "not a number", *range(1, 200)])
