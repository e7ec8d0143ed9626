"""Peers as processes, from `split` to a running nginx."""

import json
import subprocess
import sys
import time
from contextlib import ExitStack

import httpx
import pytest
from instances import network
from loopback_cdn import body_of, running

import cacheplace
from cacheplace_app.peer.sending import MEDIA_TYPE, SIGNATURE, signature

KEY = "a shared key"


@pytest.fixture
def start(tmp_path, monkeypatch):
    """A function that starts the peer of a site, and returns its process and its URL."""
    monkeypatch.setenv("CACHEPLACE_PEER_KEY", KEY)
    with ExitStack() as stack:

        def peer(number, *flags):
            command = [
                sys.executable,
                "-m",
                "cacheplace_app.cli",
                "peer",
                tmp_path / f"sites/{number}.json",
                "--port",
                "0",
            ]
            process = stack.enter_context(
                subprocess.Popen([*command, *flags], stderr=subprocess.PIPE, text=True)
            )
            stack.callback(process.kill)
            return process, next(line.split()[-1] for line in process.stderr if "listening on" in line)

        yield peer


def settled(urls):
    """Wait until these peers have settled among themselves, and return their states."""
    deadline = time.monotonic() + 120
    with httpx.Client(headers={"authorization": f"Bearer {KEY}"}) as client:
        while True:
            states = [client.get(f"{url}/state").json() for url in urls]
            if all(state["settled"] and len(state["members"]) == len(urls) for state in states):
                return states
            assert time.monotonic() < deadline, states
            time.sleep(0.1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"demand": {"a.mp4": "many"}}, 'demand["a.mp4"] is "many", but must be a number'),
        ({"access_cost": {"paris": -1}}, 'access_cost["paris"] is -1, but must be at least 0'),
        ({"capacity": True}, "capacity is true, but must be a number"),
        ({"caches": []}, "is a whole instance; cacheplace split writes its sites"),
    ],
)
def test_a_fault_in_a_site_is_named(run, saved, change, message):
    site = {"id": "london", "capacity": 1, "origin_cost": 9, "access_cost": {}, "demand": {}}
    status, _, error = run("peer", saved(site | change), "--port", 0)
    assert (status, error.endswith(f"{message}\n")) == (2, True), error


def test_split_names_a_number_that_is_too_large_for_peers(run, saved, tmp_path):
    status, _, error = run("split", saved(network(2, 5, origin=1e60)), "-o", tmp_path / "sites")
    assert (status, error) == (2, 'error: site "c0": origin_cost is 1e+60, but must be at most 1e+50\n')


def test_peers_settle_outlive_the_first_and_fill_a_real_cache(run, saved, start, tmp_path):
    instance = network(3, 60, space=1)
    instance["objects"] = [{"id": f"/{number}"} for number in range(60)]
    assert run("split", saved(instance), "-o", tmp_path / "sites").status == 0
    first, url = start(0)
    others, urls = zip(*(start(number, "--join", url) for number in (1, 2)), strict=True)
    states, central = settled([url, *urls]), cacheplace.solve(instance)
    measured = cacheplace.evaluate(instance, {state["id"]: state["holds"] for state in states})
    assert states[0]["lower_bound"] <= central.phi
    assert states[0]["phi"] == pytest.approx(measured.phi) == pytest.approx(central.phi, rel=0.01)

    first.kill()
    typed = {"content-type": MEDIA_TYPE}
    signed = typed | {SIGNATURE: signature(KEY, b"junk")}
    answers = [
        httpx.post(f"{urls[0]}/messages", content=b"junk", headers=each) for each in ({}, typed, signed)
    ]
    assert [answer.status_code for answer in (*answers, httpx.get(f"{urls[0]}/state"))] == [
        415,
        401,
        400,
        401,
    ]
    state, other = settled(urls)
    assert state["members"] == ["c1", "c2"]
    assert any(f"{url.removeprefix('http://')}' cannot be reached" in line for line in others[0].stderr)

    sizes = {item["id"]: 1 for item in instance["objects"]}
    with running(tmp_path, ["c1", "c2"], sizes, run) as (origin, caches):
        assert run("edge", "apply", "--peer", urls[0], *caches["c1"].flags).status == 0
        (tmp_path / "state.json").write_text(json.dumps(other))
        assert run("edge", "apply", saved(instance), tmp_path / "state.json", *caches["c2"].flags).status == 0
        origin.requests.clear()
        for name in {*state["holds"], *other["holds"]}:
            assert caches["c1"].get(name)[1] == body_of(name, 1)
        assert not origin.requests
