"""The limits of a container set the threads, and an input that cannot fit in memory is rejected."""

import gzip
import io
import json
import os
import subprocess
import sys

import numpy as np
import openpyxl
import pytest
from job_requests import SMALL, SMALL_PHI

import cacheplace
from cacheplace import machine
from cacheplace.inputs.files import read_whole
from cacheplace.inputs.reading import decode
from cacheplace_app.cli.settings import read_settings

MB = 10**6


@pytest.fixture
def cgroup(tmp_path, monkeypatch):
    """A function that lays out the files of /proc and of a cgroup /pod/app, on a machine with 64 cores."""

    def lay_out(version, files, *, root="/", swap_kb=0):
        mount, member = (
            ("cgroup2 cgroup2 rw", "0:") if version == 2 else ("cgroup x rw,cpu,memory", "3:cpu,memory")
        )
        contents = {
            "proc/meminfo": f"SwapTotal: {swap_kb} kB",
            "proc/self/limits": "Max address space  unlimited  unlimited  bytes",
            "proc/self/cgroup": f"{member}:/pod/app",
            "proc/self/mountinfo": f"30 20 0:26 {root} {tmp_path}/cgroup rw shared:4 - {mount}",
        } | {f"cgroup/{name}": text for name, text in files.items()}
        for name, text in contents.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        monkeypatch.setattr(machine, "PROC", tmp_path / "proc")
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)

    return lay_out


@pytest.mark.parametrize(
    ("version", "files", "root", "cores"),
    [
        (2, {"pod/app/cpu.max": "250000 100000"}, "/", 3),
        (2, {"pod/app/cpu.max": "max 100000", "pod/cpu.max": "10000 100000"}, "/", 1),
        (2, {"pod/app/cpu.max": "max 100000"}, "/", 64),
        (1, {"cpu.cfs_quota_us": 200000, "cpu.cfs_period_us": 100000}, "/pod/app", 2),
        (1, {"cpu.cfs_quota_us": -1, "cpu.cfs_period_us": 100000}, "/pod/app", 64),
    ],
)
def test_a_cpu_quota_sets_the_number_of_threads(cgroup, version, files, root, cores):
    cgroup(version, files, root=root)
    assert machine.available_cores() == cores


@pytest.mark.parametrize(
    ("version", "files", "total"),
    [
        (2, {"pod/memory.max": 50 * MB, "pod/app/memory.max": "max"}, 50 * MB + 1_024_000),
        (2, {"pod/app/memory.max": 50 * MB, "pod/app/memory.swap.max": 0}, 50 * MB),
        (
            1,
            {"pod/memory.limit_in_bytes": 50 * MB, "pod/memory.memsw.limit_in_bytes": 50 * MB + 9},
            50 * MB + 9,
        ),
    ],
)
def test_swap_counts_as_far_as_the_cgroup_allows(cgroup, version, files, total):
    cgroup(version, files, swap_kb=1000)
    assert (machine.memory_bytes(), machine.memory_and_swap_bytes()) == (50 * MB, total)


@pytest.fixture
def small_memory(cgroup):
    cgroup(2, {"memory.max": 40 * MB, "cpu.max": "100000 100000"})


def network(caches):
    """Return a short document whose table of access costs has caches² cells."""
    sites = [{"id": str(at), "capacity": 1} for at in range(caches)]
    return {"caches": sites, "access_cost": {}, "origin_cost": 5, "demand": {"0": {"a": 2}}}


def test_the_solvers_tables_count_only_for_a_solve(small_memory):
    with pytest.raises(cacheplace.InvalidInputError, match=r"1,500 clients .* 72 MB .* limit is 40 MB"):
        cacheplace.solve(network(1500))
    assert cacheplace.evaluate(network(1500), {}).phi == 10
    assert cacheplace.solve(SMALL["instance"]).phi == SMALL_PHI


def test_a_gzip_file_is_read_only_if_it_fits(small_memory):
    megabyte = gzip.compress(b" " * MB)
    assert read_whole("fits", io.BytesIO(megabyte * 19)) == b" " * (19 * MB)
    with pytest.raises(cacheplace.InvalidInputError, match="bomb unpacks to too much"):
        read_whole("bomb", io.BytesIO(megabyte * 5000))


def test_json_of_too_many_values_is_not_decoded(small_memory):
    with pytest.raises(cacheplace.InvalidInputError, match="holds too many values"):
        decode(b"[" + b"{}," * MB + b"{}]")


def test_an_archive_is_rejected_from_its_headers(small_memory):
    none = np.zeros(0, int)
    np.savez_compressed(
        file := io.BytesIO(),
        capacity=[1],
        access_cost=[[0]],
        size=np.ones(MB, np.uint8),
        **dict.fromkeys(("demand", "demand_client", "demand_object"), none),
    )
    with pytest.raises(cacheplace.InvalidInputError, match="1,000,000 objects: it needs at least"):
        cacheplace.ArrayInstance.load(file)


def test_a_sheet_with_one_far_cell_is_not_laid_out(small_memory, tmp_path):
    workbook = openpyxl.Workbook()
    workbook.active["XFD1000"] = 1
    workbook.save(tmp_path / "demand.xlsx")
    with pytest.raises(cacheplace.InvalidInputError, match="1,000 rows × 16,384 columns"):
        cacheplace.read_tables(**dict.fromkeys(("sites", "access_cost", "demand"), tmp_path / "demand.xlsx"))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux says how much memory there is at most")
@pytest.mark.slow
def test_the_command_rejects_a_small_file_with_a_huge_table_and_a_huge_file(tmp_path):
    (tmp_path / "wide.json").write_text(json.dumps(network(50_000)))
    with (tmp_path / "long.json").open("wb") as sparse:
        sparse.truncate(10_000 * MB)
    for name, words in (("wide.json", "50,000 caches"), ("long.json", "long.json is too long")):
        limited = ["sh", "-c", 'ulimit -v 8000000; exec "$@"', "sh"]
        command = [*limited, sys.executable, "-m", "cacheplace_app.cli", "solve", tmp_path / name]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        assert done.returncode == 2
        assert words in done.stderr


def test_a_user_with_no_home_needs_a_data_folder_only_for_the_embedded_server(monkeypatch):
    monkeypatch.delenv("HOME", raising=False)
    monkeypatch.delenv("XDG_DATA_HOME", raising=False)
    monkeypatch.setattr(os, "getuid", lambda: 54321)
    assert read_settings(redis_url="unix:///socket").redis_url == "unix:///socket"
    with pytest.raises(cacheplace.InvalidInputError, match="CACHEPLACE_DATA_DIR must name another folder"):
        read_settings()
