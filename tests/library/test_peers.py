"""Peers in a simulated network, against the central solver, `Game` and brute force."""

import numpy as np
import pytest
from instances import network, plain, ring, sized
from oracle import Oracle

import cacheplace
from cacheplace.inputs.building import build_problem
from cacheplace.peers import game
from cacheplace.peers.messages import Member, Message, Pong, Step
from cacheplace.peers.peer import Peer
from cacheplace.peers.responses import better_moves
from cacheplace.peers.simulation import Simulation
from cacheplace.peers.site import split


def sites(instance):
    return [*split(build_problem(cacheplace.Instance(**instance)))]


def started(instance, method="auction", **faults):
    simulation = Simulation(method, **faults)
    for site in sites(instance):
        simulation.start(site)
    return simulation


def only(instance, names):
    """Return the instance of these sites alone."""
    kept = [at for at, cache in enumerate(instance["caches"]) if cache["id"] in names]
    return instance | {
        "caches": [instance["caches"][at] for at in kept],
        "access_cost": np.array(instance["access_cost"])[np.ix_(kept, kept)].tolist(),
        "demand": [instance["demand"][at] for at in kept],
    }


def fetches(before, after):
    return sum(len({*holds} - {*before[name]}) for name, holds in after.items())


def check(simulation, instance, within):
    """Assert that these sites' peers agree on true figures, near the central plan. Return their placement."""
    states = [simulation.peers[cache["id"]].state() for cache in instance["caches"]]
    placement = {state["id"]: state["holds"] for state in states}
    measured, central = (
        cacheplace.evaluate(instance, placement),
        cacheplace.solve(instance, {"max_iterations": 1}),
    )
    [(phi, bound, *members)] = {(state["phi"], state["lower_bound"], *state["members"]) for state in states}
    assert (measured.feasible, phi, members) == (True, pytest.approx(measured.phi), sorted(placement))
    assert bound <= central.phi
    assert phi <= central.phi * (1 + within)
    assert cacheplace.Game(instance).equilibrium(placement).is_nash
    return placement


@pytest.mark.parametrize(("method", "within"), [("auction", 0.01), ("glauber", 0.06)])
def test_peers_settle_near_the_central_plan_though_messages_are_lost_and_repeated(method, within):
    instance = network(7, 400, max_size=3)
    simulation = started(instance, method, lost=0.1, repeated=0.1)
    assert simulation.settle()
    check(simulation, instance, within)


@pytest.mark.parametrize("method", ["auction", "glauber"])
def test_the_brute_force_optimum_lies_between_the_bound_and_phi(method, monkeypatch):
    monkeypatch.setattr(game, "ANNEALING_ROUNDS", 10)
    for seed in range(20):
        rng = np.random.default_rng(seed)
        caches, objects = rng.integers(1, 5, 2)
        access = np.where(rng.random((caches, caches)) < 0.2, None, rng.integers(30, size=(caches, caches)))
        unit = rng.choice([1, 0.1]).item()
        instance = plain(
            access.tolist(),
            rng.integers(4, size=(caches, objects)).tolist(),
            (unit * rng.integers(6, size=caches)).tolist(),
            objects=sized(*(unit * rng.integers(1, 4, objects)).tolist()),
            origin_cost=25,
        )
        instance["caches"][0]["storage_cost"] = int(rng.integers(20))
        if seed % 2:
            instance["placement_cost"] = rng.integers(40, size=(caches, objects)).tolist()
        simulation = started(instance, method, seed=seed)
        assert simulation.settle()
        check(simulation, instance, within=np.inf if Oracle(instance).optimum() else 0)
        assert simulation.peers["c0"].state()["lower_bound"] <= Oracle(instance).optimum()


@pytest.mark.parametrize(("objects", "seed"), [(1, 2), (4, 6)], ids=["room is free", "room is scarce"])
def test_the_auction_solves_the_papers_plain_model(objects, seed):
    """In both cases, the first equilibrium is over 4% above the optimum."""
    rng = np.random.default_rng(seed)
    access = rng.integers(1, 100, (10, 10)) * (1 - np.eye(10))
    copy_costs = rng.integers(1000 // objects**2, size=(10, objects))
    demand = rng.integers(1, 10, (10, objects))
    instance = plain(access.tolist(), demand.tolist(), [1] * 10, placement_cost=copy_costs.tolist())
    simulation, central = started(instance), cacheplace.solve(instance, {"target_gap": 0})
    assert simulation.settle()
    state = simulation.peers["c0"].state()
    assert state["lower_bound"] <= central.phi <= state["phi"] <= 1.02 * central.phi


@pytest.mark.parametrize("method", ["auction", "glauber"])
def test_peers_with_no_origin_serve_every_request_or_report_no_cost(method, monkeypatch):
    monkeypatch.setattr(game, "ANNEALING_ROUNDS", 10)
    simulation = started(ring(), method)
    assert simulation.settle()
    check(simulation, ring(), within=1e-9)
    assert simulation.peers["c0"].state()["lower_bound"] <= simulation.peers["c0"].state()["phi"] == 206

    # Two slots are left for three objects.
    del simulation.peers["c0"], simulation.peers["c2"]
    assert simulation.settle()
    state = simulation.peers["c1"].state()
    assert (state["phi"], state["lower_bound"]) == (None, None)
    assert len({name for holds in simulation.placement().values() for name in holds}) == 2


def test_peers_die_return_and_are_cut_off_and_the_rest_settle_within_their_capacities():
    instance = network(8, 500)
    simulation, capacity = started(instance), {cache["id"]: cache["capacity"] for cache in instance["caches"]}

    def settle():
        while not simulation.settle(max_ticks=1):
            assert simulation.ticks < 5000
            assert all(len(holds) <= capacity[name] for name, holds in simulation.placement().items())

    settle()
    before = check(simulation, instance, 0.01)
    del simulation.peers["c0"], simulation.peers["c5"]
    settle()
    after = check(simulation, only(instance, simulation.peers), 0.01)
    afresh = started(only(instance, after))
    assert afresh.settle()
    assert fetches(before, after) < 0.9 * fetches(before, afresh.placement())

    for site in sites(instance)[::5]:
        simulation.start(site)
    settle()
    simulation.cut_off = {"c1", "c2", "c3"}
    settle()
    check(simulation, only(instance, simulation.cut_off), 0.01)
    check(simulation, only(instance, capacity.keys() - simulation.cut_off), 0.01)
    simulation.cut_off = ()
    settle()
    check(simulation, instance, 0.01)


def test_a_peer_that_is_restarted_unnoticed_makes_all_plan_again():
    instance = network(4, 100)
    simulation = started(instance)
    assert simulation.settle()
    del simulation.peers["c2"]
    simulation.start(sites(instance)[2])
    assert simulation.settle()
    check(simulation, instance, 0.01)


def test_a_member_whom_only_one_peer_knew_alive_does_not_leave_that_peer_waiting():
    simulation = started(network(2, 20))
    assert simulation.settle()
    for is_dead in (False, True):
        news = Pong({"x": Member(0, is_dead, "x")}, wants_table=False)
        simulation.peers["c0"].receive(Message(1, "auction", "x", "x", "c0", news))
    assert simulation.settle(max_ticks=1000)


def test_a_second_process_with_the_same_id_is_reported_once(caplog):
    instance = network(2, 20)
    simulation = started(instance)
    simulation.peers["twin"] = Peer(sites(instance)[0], "auction", "twin", ["c1"], incarnation=5)
    assert not simulation.settle(max_ticks=100)
    assert caplog.text.count("the peer at 'twin' has this peer's id") == 1


def test_spare_room_goes_to_a_small_object_behind_many_that_do_not_fit():
    value, size = np.array([100, *[50] * 20, 1.0]), np.array([5, *[5] * 20, 1.0])
    assert better_moves(value, size, held=value == 100, room=6) == [([21], 1)]


def test_a_step_that_makes_no_sense_starts_a_new_run(caplog):
    instance = network(3, 50)
    simulation = started(instance)
    peer = simulation.peers["c0"]
    while peer.run is None:
        simulation.tick()
    for number in range(5000):
        peer.receive(Message(1, "auction", "c1", "c1", "c0", Step(peer.membership.view, number, b"abc")))
        if peer.run is None:
            break
    assert simulation.settle()
    assert "all members begin again" in caplog.text
    check(simulation, instance, 0.01)


@pytest.mark.parametrize(
    ("change", "rule"),
    [
        ({"pinned": {"c0": ["o0"]}}, "pinned"),
        ({"clients": [{"id": "visitors"}]}, "a list of clients other than the caches"),
        ({"caches": [{"id": "c0", "capacity": 1, "max_load": 9}]}, "max_load"),
    ],
)
def test_a_rule_that_peers_lack_is_refused_by_name(change, rule):
    with pytest.raises(cacheplace.InvalidInputError, match=f"^{rule} is not supported among peers"):
        sites(plain([[0]], [[1]], [1], origin_cost=5) | change)
