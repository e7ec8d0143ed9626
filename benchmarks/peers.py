"""Let simulated peers settle while a tenth of their messages are lost. See docs/benchmarks.md."""

import argparse
from typing import get_args

from networks import network
from speedup import percent, print_header

import cacheplace
from cacheplace.inputs.building import build_problem
from cacheplace.peers.messages import PeerMethod
from cacheplace.peers.simulation import Simulation
from cacheplace.peers.site import split

OBJECTS_PER_PEER, LOST = 10, 0.1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peers", nargs="*", type=int, default=[30, 300])
    parser.add_argument("--method", choices=get_args(PeerMethod), default="auction")
    arguments = parser.parse_args()
    print_header(
        ("Peers", "Objects", "Rounds", "Ticks", "Sent by each", "Above the central plan", "Proved gap")
    )
    for count in arguments.peers:
        instance = network(count, OBJECTS_PER_PEER * count)
        simulation = Simulation(arguments.method, lost=LOST)
        for site in split(build_problem(instance)):
            simulation.start(site)
        assert simulation.settle()
        run = next(iter(simulation.peers.values())).run
        assert run is not None
        cells = [f"{number:,}" for number in (count, OBJECTS_PER_PEER * count, run.rounds, simulation.ticks)]
        cells += [
            f"{simulation.bytes_sent / count / 1e6:.1f} MB",
            percent(run.phi / cacheplace.solve(instance).phi - 1),
        ]
        print("|", " | ".join([*cells, percent(1 - run.lower_bound / run.phi)]), "|", flush=True)


if __name__ == "__main__":
    main()
