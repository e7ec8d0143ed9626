"""Plans on real nginx: what visitors get, what the origin is asked, and what is on disk."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import nginx_demo
import pytest
from loopback_cdn import body_of, running
from two_caches import SIZE, Cdn


@pytest.fixture
def cdn(run, tmp_path):
    with running(tmp_path, ["near", "far"], {}, run) as (origin, caches):
        yield Cdn(run, tmp_path, origin, caches)


def test_a_request_goes_to_the_copy_then_lru_then_the_sibling_then_the_origin(cdn):
    cdn.origin.sizes["/c"] = SIZE
    cdn.origin.headers["/a"] = {"Content-Type": 'text/x-a; charset="utf-8"; $x'}
    cdn.plan(near=["/a"], far=["/a", "/b"])
    assert "Would ask for 1 object of 1,000 bytes" in cdn.apply(cdn.near, "--dry-run").out
    assert not cdn.origin.requests
    cdn.apply(cdn.far)
    assert "1 from siblings and 0 from the origin" in cdn.apply(cdn.near).out
    assert [*map(cdn.served_by, ["/a", "/b", "/b", "/c", "/c"])] == [
        "planned",
        "sibling",
        "sibling",
        "origin",
        "lru",
    ]
    assert cdn.near.get("/a")[2]["Content-Type"] == cdn.origin.headers["/a"]["Content-Type"]
    assert cdn.near.get("/b", Range="bytes=5-9")[:2] == (206, body_of("/b", SIZE)[5:10])
    assert "Fetched 0 objects" in cdn.apply(cdn.near).out
    assert cdn.origin.requests == {"/a": 1, "/b": 1, "/c": 1}
    assert cdn.near.get("/a?other")[0] == 404


def test_awkward_ids_work_and_dangerous_ones_are_passed_over(cdn):
    awkward = [
        "/w",
        "/w/",
        "/w/x",
        "/W",
        "/a%20b",
        "/a%2Fb",
        "/a/b",
        "/q?v=1",
        "/;{$x}'",
        "a.example/w",
        "include/w",
        "a.example:81/w",
    ]
    dangerous = [
        "/../out",
        "/a/../b",
        "//host/x",
        "../x",
        "http://host/x",
        '/"; root /;',
        "/a\nb",
        "/w#.x",
        "x",
        "/" + "x" * 300,
    ]
    cdn.plan(near=awkward[::2] + dangerous, far=awkward[1::2] + dangerous[:4])
    cdn.apply(cdn.far)
    assert cdn.apply(cdn.near).err.count("passed over") == len(dangerous)
    assert cdn.holdings(cdn.near) == sorted(awkward[::2])
    assert [*map(cdn.served_by, awkward)] == ["planned", "sibling"] * 6
    assert cdn.origin.requests == dict.fromkeys(awkward, 1)
    assert cdn.near.get("/a//b")[0] == cdn.near.get("/x/../w")[0] == 404


def test_only_whole_public_objects_are_stored(cdn):
    refused = {
        "/private": {"Cache-Control": "max-age=60, Private"},
        "/no-store": {"Cache-Control": "no-store"},
        "/stale": {"Cache-Control": "max-age=0"},
        "/expired": {"Expires": "0"},
        "/cookie": {"Set-Cookie": "a=b"},
        "/varies": {"Vary": "Accept-Encoding, Cookie"},
        "/zipped": {"Content-Encoding": "gzip"},
    }
    cut = {"Content-Length": str(SIZE), "Connection": "close"}
    cdn.origin.headers = refused | {"/cut": cut, "/good": {"Cache-Control": "max-age=0, s-maxage=60"}}
    cdn.origin.sizes = {"/cut": SIZE // 2, "/long": SIZE + 1}
    cdn.plan(near=[*refused, "/cut", "/long", "/gone", "/good"])
    del cdn.origin.sizes["/gone"]
    errors = cdn.apply(cdn.near, status=1).err
    assert 'failed to fetch "/cut": the transfer broke off after 500 bytes' in errors
    assert 'passed over "/long": it has 1,001 bytes, but the plan has 1,000' in errors
    assert cdn.holdings(cdn.near) == ["/good"]


def test_a_changed_object_stays_until_it_is_revalidated(cdn):
    cdn.origin.headers = {
        name: {"Last-Modified": "Mon, 03 Mar 2025 00:00:00 GMT"} for name in ("/same", "/new", "/gone")
    }
    cdn.plan(near=cdn.origin.headers)
    cdn.apply(cdn.near)
    cdn.origin.headers |= {"/new": {"Content-Type": "text/plain"}, "/gone": {}}
    del cdn.origin.sizes["/gone"]
    assert "Fetched 0 objects" in cdn.apply(cdn.near).out
    assert "Fetched 1 object " in cdn.apply(cdn.near, "--revalidate").out
    assert cdn.holdings(cdn.near) == ["/new", "/same"]
    assert cdn.near.get("/new")[2]["Content-Type"] == "text/plain"


def test_no_request_fails_with_a_sibling_frozen_or_dead(cdn):
    names = [f"/{number}" for number in range(5)]
    cdn.plan(far=names)
    cdn.apply(cdn.far), cdn.apply(cdn.near)
    assert cdn.served_by("/0") == "sibling"
    os.killpg(cdn.far.process.pid, signal.SIGSTOP)
    try:
        assert [*map(cdn.served_by, ["/1", "/2", "/2"])] == ["origin", "origin", "lru"]
    finally:
        os.killpg(cdn.far.process.pid, signal.SIGCONT)
    cdn.far.stop()
    cdn.plan(near=["/3"], far=names)
    assert "1 from the origin" in cdn.apply(cdn.near).out
    assert cdn.served_by("/4") == "origin"


@contextmanager
def meanwhile(step):
    """Repeat a step on a thread, and yield the list of its results or errors."""
    results, stop = [], threading.Event()

    def repeat():
        while not stop.wait(0.002):
            try:
                results.append(step(len(results)))
            except Exception as error:
                results.append(error)

    (thread := threading.Thread(target=repeat)).start()
    try:
        yield results
    finally:
        stop.set()
        thread.join()


def test_an_apply_can_be_cut_short_or_killed_within_its_room_and_no_request_fails(cdn):
    size, old, new = 50_000, [f"/old/{n}" for n in range(12)], [f"/new/{n}" for n in range(12)]
    cdn.plan(near=old, size=size, room=12)
    cdn.apply(cdn.near)
    cdn.plan(near=new, size=size, room=12)

    def is_right(count):
        name = (old + new)[count % 24]
        return cdn.near.get(name)[:2] == (200, body_of(name, size))

    def files(_):
        """Count in an order in which no file that is renamed or replaced meanwhile counts twice."""
        folders = ["copies/_/new", "incoming", "copies/_/old"]
        return sum(len(next(os.walk(cdn.near.root / folder), [(), (), ()])[2]) for folder in folders)

    with meanwhile(is_right) as answers, meanwhile(files) as counts:
        slowly = ["--connections", "1", "--rate-limit", "250kB"]
        assert "Still to fetch" in cdn.apply(cdn.near, *slowly, "--deadline", "0.7s").out
        held = cdn.holdings(cdn.near)
        fetched = sum(name in new for name in held)
        assert (held[:fetched], len(held) >= 11) == (new[:fetched], True)

        command = [
            sys.executable,
            "-m",
            "cacheplace_app.cli",
            "edge",
            "apply",
            *cdn.files,
            *cdn.near.flags,
            *slowly,
        ]
        with subprocess.Popen(command) as process:
            while process.poll() is None and not any((cdn.near.root / "copies/_/new").glob(f"{fetched}#*")):
                time.sleep(0.01)
            process.kill()
        cdn.apply(cdn.near)
    assert cdn.holdings(cdn.near) == sorted(new)
    assert (set(answers), max(counts)) == ({True}, 12)


def test_a_job_with_load_limits_splits_a_route(cdn, client, service):
    caches = [{"id": "near", "capacity": SIZE, "max_load": 0.6 * SIZE}, {"id": "far", "capacity": SIZE}]
    cdn.plan(near=["/a"], caches=caches)
    job = client.submit(cdn.instance)
    client.wait(job.id)
    cdn.files = ["--url", service.url, "--job", job.id]
    cdn.apply(cdn.far), cdn.apply(cdn.near)
    for _ in range(400):
        cdn.near.get("/a")
    sources = [line["served_by"] for line in cdn.near.take_log(400)]
    assert set(sources) == {"planned", "sibling"}
    assert sources.count("planned") == pytest.approx(240, abs=50)


def test_the_shares_on_four_caches_are_those_of_the_replay(run, tmp_path):
    def command(*arguments):
        outcome = run(*arguments)
        assert outcome.status == 0, outcome.err
        return outcome.out[outcome.out.find("{") :]

    real, replayed = nginx_demo.compare(tmp_path, "plan", 3, 1500, command)
    assert real == pytest.approx(replayed, abs=0.02)
    assert min(real) > 0.1


def test_lru_gets_what_the_copies_leave_of_the_capacity_in_the_plan_or_in_the_edges(cdn):
    cdn.plan(near=["/a", "/b"], room=2)
    assert "and LRU has 0." in cdn.apply(cdn.near).out
    placement = json.loads(cdn.files[1].read_text())
    cdn.files[1].write_text(json.dumps({"placement": placement, "capacities": {"near": 50 * SIZE}}))
    assert "and LRU has 48,000." in cdn.apply(cdn.near).out

    def set_capacity(capacity):
        edges = json.loads((file := cdn.folder / "edges.json").read_text())
        edges["caches"]["near"]["capacity"] = capacity
        file.write_text(json.dumps(edges))

    set_capacity(30 * SIZE)
    assert "and LRU has 28,000." in cdn.apply(cdn.near).out
    set_capacity(SIZE)
    assert "but its part of the plan has 2,000" in cdn.apply(cdn.near, "--dry-run", status=2).err
