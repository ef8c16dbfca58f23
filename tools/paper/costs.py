"""Fig. 2 of the paper: one pass of each algorithm on hydrogen rings, against Table I's model."""

import tracemalloc
from collections import defaultdict
from dataclasses import replace
from statistics import harmonic_mean

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from brpa_mpi.correlation.algorithms import create_algorithm
from brpa_mpi.correlation.pairs.laplace import LaplacePairs
from brpa_mpi.correlation.paper import conventional
from brpa_mpi.correlation.paper.contour import Equations
from brpa_mpi.correlation.paper.green import FastV
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.parallel.team import Team
from tools.benchmarks.measure import dgemm_rates, hartree_fock_channels, problem_for, ring, timed
from tools.paper.claims import QUADRATURE_ERROR, optimal_bond, published_sizes

SIZES = (14, 30, 62, 126, 254, 510)
# Loops that would take longer are timed on their first items, and scaled up.
PATIENCE_SECONDS = 4.0
COLOURS = {
    "MP2c": "C0",
    "inBRPAc": "C9",
    "outBRPAc": "C2",
    "MP2f": "C1",
    "inBRPAf": "C5",
    "outBRPAf": "C3",
}
PRODUCTION = {"quartic": "s:", "cubic": "D-."}


def table_one(name: str, n):
    """Operations and stored numbers. One spin of H_n has alpha = 2 and n / 2 electrons."""
    b1, b2, b3, gamma = published_sizes(n)
    if name.endswith("c"):
        return n**5, 2.5 * n**2 if name == "MP2c" else n**3
    return {
        "MP2f": (
            6 * b1 * b2 * b3 * n**2 + 2 * b1 * (2 * b2 + 3 * b3 + gamma) * n**3,
            (3 * b1 + 2 * b2 + 2 * b3) * n**2,
        ),
        "inBRPAf": (2 * b1 * (5 * b1 + gamma) * n**2 + 12 * b1 * n**3, 4.5 * b1 * n**2),
        "outBRPAf": (
            2 * b1**2 * b2 * b3 * n**2 + 2 * (2 * b1 + gamma) * b2 * b3 * n**3,
            (3 * b1 + 2 * b2 + 3 * b3) * n**2,
        ),
    }[name]


class Ring:
    """Each pass is (prepare, items): `prepare()` returns the work for one item."""

    def __init__(self, size: int) -> None:
        self.problem = problem_for(ring(size, bond=f"{optimal_bond(size)} bohr"))
        self.hamiltonian = self.problem.setup.hamiltonian
        self.channels = hartree_fock_channels(self.problem)

    def equations(self) -> Equations:
        pairs = LaplacePairs(self.channels, Runtime(Team()))
        return Equations(pairs, FastV(self.hamiltonian.kernel, 1), QUADRATURE_ERROR, Team())

    def algorithm(self, name: str, tighter: float = 1.0, **changes):
        request = self.problem.setup.request
        request = replace(request, error=request.error / tighter, **changes)
        return create_algorithm(name, self.hamiltonian, request, Runtime(Team()))

    def passes(self) -> dict:
        (own,), v, size = self.channels, self.hamiltonian.kernel, self.hamiltonian.size

        def on_s(step):
            s = self.hamiltonian.vertex(Team(), 0, own.occupied, own.virtual)
            return lambda a: step(a, own, s, [own], [s], v)

        def inner():
            equations = self.equations()
            return lambda _: equations.residual(equations.a0)

        def outer():
            equations = self.equations()
            return equations.site_loop(equations.a0).add

        found = {
            "MP2c": (lambda: lambda a: conventional.mp2c(a, own, [own], v), size // 2),
            "inBRPAc": (lambda: on_s(conventional.in_brpa_c), size // 2),
            "outBRPAc": (lambda: on_s(conventional.out_brpa_c), size // 2),
            "MP2f": (lambda: self.equations().site_loop(None).add, size),
            "inBRPAf": (inner, 1),
            "outBRPAf": (outer, size),
        }
        for name in PRODUCTION:
            found[name] = (lambda n=name: lambda _: self.algorithm(n)(self.channels), 1)
        return found


def cost(prepare, items: int) -> tuple[float, float, bool]:
    """Seconds, peak bytes, and whether the time is extrapolated. The traced item comes first."""
    tracemalloc.start()
    setup, work = timed(prepare)
    first = timed(lambda: work(0))[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    seconds = [first] if first > PATIENCE_SECONDS else []
    while len(seconds) < items and sum(seconds) < PATIENCE_SECONDS:
        seconds.append(timed(lambda: work(len(seconds)))[0])
    return setup * (items > 1) + items * np.mean(seconds), peak, len(seconds) < items


def measurements() -> dict:
    """For each algorithm, rows of (n, operations at the DGEMM rate, bytes, extrapolated)."""
    rows = defaultdict(list)
    with threadpool_limits(1):
        for name in PRODUCTION:  # imports and compilation
            for size in (14, 126):
                Ring(size).passes()[name][0]()(0)
        for size in SIZES:
            for name, (prepare, items) in Ring(size).passes().items():
                seconds, peak, extrapolated = cost(prepare, items)
                rate = harmonic_mean(dgemm_rates(2))
                rows[name].append((size, seconds * rate, peak, extrapolated))
    return {name: np.array(found).T for name, found in rows.items()}


def figure(costs: dict) -> Figure:
    picture = Figure(figsize=(14, 5), layout="constrained")
    time, memory, prefactors = picture.subplots(1, 3)
    line = np.geomspace(SIZES[0], 1100, 50)
    for name, colour in COLOURS.items():
        n, operations, peak, extrapolated = costs[name]
        model_operations, numbers = table_one(name, line)
        time.plot(line, model_operations, color=colour, label=name)
        faces = [("white" if flag else colour) for flag in extrapolated]
        time.scatter(n, operations, c=faces, edgecolors=colour, zorder=3)
        memory.plot(line, numbers * (16 if name.endswith("f") else 8), color=colour)
        memory.scatter(n, peak, color=colour)
    for name, style in PRODUCTION.items():
        n, operations, peak, _ = costs[name]
        time.plot(n, operations, style, color="k", ms=4, label=f"{name}, whole BRPA cycle")
        memory.plot(n, peak, style, color="k", ms=4)

    rings = [Ring(size) for size in SIZES]
    found = [[*r.equations().sizes.values(), summation_cost(r)] for r in rings]
    labels = (r"$\beta_1$", r"$\beta_2$", r"$\beta_3$", r"$\gamma$")
    for label, model, points in zip(labels, published_sizes(line), np.array(found).T, strict=True):
        prefactors.scatter(
            SIZES, points, color=prefactors.plot(line, model, label=label)[0].get_color()
        )
    time.set(title="(a) time, in operations at the DGEMM rate")
    memory.set(title="(b) peak bytes")
    prefactors.set(title="(c) prefactors")
    for axes in picture.axes:
        axes.set(xscale="log", yscale="log", xlabel="n")
    time.legend(fontsize="small")
    prefactors.legend()
    picture.suptitle("Lines: the paper's model. Points: measured; open ones from part of the loop.")
    return picture


def summation_cost(system: Ring) -> float:
    """gamma: operations for each real element that V is applied to."""
    plan = system.hamiltonian.kernel.plan(32)
    with threadpool_limits(1):
        seconds = timed(lambda: [plan.apply() for _ in range(200)])[0]
        return seconds * harmonic_mean(dgemm_rates(1)) / (200 * 64 * system.hamiltonian.size)


def crossover(slow, fast, sizes) -> str:
    """Where the times meet. Beyond the last size, their ratio is taken to grow as n^5 / n^3."""
    if slow[-1] < fast[-1]:
        return f"n = {round(sizes[-1] * np.sqrt(fast[-1] / slow[-1]), -2):.0f} (extrapolated)"
    last = np.flatnonzero(slow < fast)[-1]
    around = slice(last, last + 2)
    size = np.exp(np.interp(0, np.log(slow / fast)[around], np.log(sizes[around])))
    return f"n = {round(size, -1):.0f}"


def claims(costs: dict):
    system = Ring(30)
    equations = system.equations()
    a = np.zeros_like(equations.a0)
    for _ in range(200):
        a -= 0.4 * equations.residual(a)
    misses = []
    for amplitudes, solution in (("first-order", None), ("ring", a)):
        loop = equations.site_loop(solution)
        for x in range(30):
            loop.add(x)
        exact = system.algorithm("conventional", 1e3, amplitudes=amplitudes)(system.channels)
        misses.append(np.abs(equations.greens[0].collect_sigma() - exact.sigma[0]).max())
    yield (
        "Fast against conventional sigma",
        "1e-7",
        "{:.0e} for MP2, {:.0e} for BRPA, at n = 30".format(*misses),
    )

    line = np.arange(14.0, 5000)
    for theory, slow, fast, published in (
        ("MP2", "MP2c", "MP2f", 62),
        ("BRPA", "outBRPAc", "outBRPAf", 422),
    ):
        model = line[np.argmax(table_one(slow, line)[0] > table_one(fast, line)[0])]
        measured = crossover(costs[slow][1], costs[fast][1], costs[slow][0])
        yield (
            f"Crossover for {theory}",
            f"n = {published}",
            f"{model:.0f} by Table I; measured {measured}",
        )
