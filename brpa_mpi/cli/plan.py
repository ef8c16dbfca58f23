"""brpa plan."""

import argparse
from datetime import timedelta

from brpa_mpi.cli.arguments import settings_of
from brpa_mpi.cli.dispatch import print_json
from brpa_mpi.cli.stop import Stop
from brpa_mpi.errors import InputError
from brpa_mpi.job.build import setup_for_plan
from brpa_mpi.job.composite import is_composite, parts_of
from brpa_mpi.job.keys import parse_settings
from brpa_mpi.job.planning import WORTHWHILE_EFFICIENCY, Plan, dgemm_rate, memory_for_rank
from brpa_mpi.job.spectrum import estimate_spectrum
from brpa_mpi.parallel import scalapack_library
from brpa_mpi.parallel.resources import format_bytes
from brpa_mpi.parallel.team import Team
from brpa_mpi.parallel.threads import fitted_threads


def main(arguments: argparse.Namespace, team: Team, stop: Stop) -> None:
    ranks = team.size if arguments.ranks is None else arguments.ranks
    per_node = ranks if arguments.ranks_per_node is None else min(ranks, arguments.ranks_per_node)
    if per_node < 1:
        raise InputError("--ranks and --ranks-per-node must be positive")
    settings = settings_of(arguments, team)
    if "scan" in settings:
        from brpa_mpi.job.scan_points import scan_points

        scan = team.on_root(lambda: scan_points(settings))
        settings |= parse_settings({scan.key: scan.texts[0]}, lambda key: f"scan of {key}")
    parts = team.on_root(lambda: parts_of(settings)) if is_composite(settings) else []
    with fitted_threads(team):
        largest = (parts[0].settings, team, parts[0].atoms) if parts else (settings, team, None)
        setup = setup_for_plan(*largest)
    limit = memory_for_rank(team, settings.get("max_memory"))
    scalapack = bool(scalapack_library.choice(team).paths)
    if not team.is_root:
        return
    plan = Plan(setup, ranks, per_node, limit, estimate_spectrum(setup), scalapack=scalapack)
    rate = dgemm_rate()
    seconds, efficiency = plan.seconds(rate), plan.efficiency(rate)
    most = plan.most_useful_ranks(rate, arguments.ranks_per_node)
    if arguments.json:
        content = {"method": setup.options.method, "algorithm": plan.algorithm, "ranks": ranks}
        content |= {"ranks_per_node": per_node, "cycles": plan.cycles, "seconds": seconds}
        content |= {"efficiency": efficiency, "most_useful_ranks": most, "scalapack": scalapack}
        print_json(
            content | {"memory_per_rank": plan.rank_bytes, "memory_per_node": plan.node_bytes}
        )
        return
    time = f"{seconds:.1f} s" if seconds < 60 else str(timedelta(seconds=round(seconds)))
    print(f"hamiltonian       {setup.hamiltonian.describe()}")
    print(f"method            {setup.options.method}, tol {setup.options.tol:g}")
    held = ", with the exchange evaluated two or three times" * plan.holds_exchange
    print(f"algorithm         {plan.algorithm}{held}")
    print(f"ranks             {ranks}, with {per_node} on a node")
    print(f"memory per rank   {format_bytes(plan.rank_bytes)} at the peak, shared arrays included")
    print(f"memory per node   {format_bytes(plan.node_bytes)}")
    print(
        f"time              {time}, for {plan.cycles} cycles on cores of {rate / 1e9:.0f} Gflop/s"
    )
    print(f"efficiency        {efficiency:.0%}, with{'' if scalapack else 'out'} ScaLAPACK")
    print(f"most useful ranks {most}; twice as many fall below {WORTHWHILE_EFFICIENCY:.0%}")
    if parts:
        print(f"parts             these are for the largest of {len(parts)}: {parts[0].name}")
    if "scan" in settings:
        print(f"scan              these are for the first of {len(scan.values)} points")
