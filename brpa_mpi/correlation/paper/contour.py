"""Algorithms 4-6 put together: N^3 time and N^2 memory, by three nested complex quadratures."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from brpa_mpi import budget
from brpa_mpi.arrays import Array
from brpa_mpi.budget import relative_error, require_accuracy
from brpa_mpi.correlation.interface import Algorithm, Correlation
from brpa_mpi.correlation.pairs.base import Pairs
from brpa_mpi.correlation.pairs.laplace import LaplacePairs
from brpa_mpi.correlation.paper.fast_inner import in_brpa_f
from brpa_mpi.correlation.paper.fast_mp2 import FastMp2
from brpa_mpi.correlation.paper.fast_outer import FastOuter
from brpa_mpi.correlation.paper.green import FastV, Green
from brpa_mpi.correlation.paper.inner import InnerSolver
from brpa_mpi.correlation.request import Channel, energy_of
from brpa_mpi.correlation.screening.amplitude_solver import (
    AmplitudeSolver,
)
from brpa_mpi.correlation.workload import Cost, Workload
from brpa_mpi.parallel.runtime import Sums
from brpa_mpi.parallel.team import Team
from brpa_mpi.quadrature.contour import finite_differences, frequency_rule

_AIM = 0.3  # of the quadratures' share for the direct energy; the rest is for the exchange


class Equations:
    """The inputs of Algorithms 4-6 for quadratures of error `error`, the paper's epsilon_Q."""

    def __init__(self, pairs: Pairs, v: FastV, error: float, team: Team) -> None:
        self.v, self.team = v, team
        self.rule = frequency_rule(pairs.lo, pairs.hi, error)
        self.nabla = team.on_root(lambda: finite_differences(self.rule, pairs.lo, pairs.hi))
        self.greens = [Green(channel, self.rule, error) for channel in pairs.channels]
        a0 = np.zeros((len(self.rule), v.kernel.size, v.kernel.size), complex)
        for x in team.deal(range(v.kernel.size)):
            a0[:, x] = np.sum([green.bare_response_row(x) for green in self.greens], axis=0)
        self.a0 = team.sum(a0)

    @property
    def sizes(self) -> dict[str, int]:
        return {
            "beta1": len(self.rule),
            "beta2": max(len(green.virtual) for green in self.greens),
            "beta3": max(len(green.occupied) for green in self.greens),
        }

    def residual(self, a: Array, strength: float = 1.0) -> Array:
        """Scaling V by `strength` is the same as scaling A0 and A by it."""
        r = in_brpa_f(self.rule, self.nabla, self.v, strength * self.a0, strength * a, self.team)
        return r / strength

    def direct_energy(self, a: Array) -> float:
        """-1/2 sum_e Omega_e tr(V A^e V A0^ebar). MP2 has A = A0."""
        terms = [
            self.rule.weights[e] * np.sum(self.v(self.v(a[e]), 0) * self.a0[self.rule.bar[e]]).real
            for e in self.team.deal(range(len(self.rule)))
        ]
        return -self.team.total(sum(terms)) / 2

    def site_loop(self, a: Array | None) -> FastMp2 | FastOuter:
        """Algorithm 6 for a solution A, or Algorithm 4 without one."""
        if a is None:
            return FastMp2(self.rule, self.greens, self.a0, self.v, self.team)
        return FastOuter(self.rule, self.nabla, self.greens, a, self.v)


class Contour(Algorithm):
    """The index e and the loops over x are split over ranks."""

    @classmethod
    def cost(cls, work: Workload) -> list[Cost]:
        """Table I of the paper, in complex arithmetic with conjugate symmetry."""
        n, first = work.size, 2 * work.nodes
        second = 1.7 * first
        transform = 4 * work.hamiltonian.kernel.cost + 500
        outer = (
            second**2 * (30 * first + transform)
            if work.screened
            else first * (50 * second + transform)
        )
        time = (len(work.counts) * outer * work.request.exchange + 60 * first * work.digits) * n**3
        stacks = 5 * second * len(work.counts) + (12 if work.screened else 5) * first
        history = 19 * 16.0 * first * n**2 * work.screened
        return [Cost(time, 0, 0, history, 16.0 * stacks * n**2 + 110e6, n)]

    def __call__(self, channels: Sequence[Channel]) -> Correlation:
        with self.runtime.timed("screening"):
            equations, a, direct = self._solve(LaplacePairs(channels, self.runtime))
        if not self.request.exchange:
            return Correlation(direct, 0.0)

        def collect() -> Sums:
            sigma = np.array([green.collect_sigma() for green in equations.greens])
            return Sums(np.zeros(0), self.rows.reduce_scatter(sigma))

        with self.runtime.timed("exchange"):
            loop = equations.site_loop(a)
            _, sigma = self.runtime.sum_over("contour sigma", self.rows.size, loop.add, collect)
        energy = sum(map(partial(energy_of, self.rows), channels, sigma))
        return Correlation(direct, energy - direct, sigma)

    def _solve(self, pairs: Pairs) -> tuple[Equations, Array | None, float]:
        """The assembled quadratures can miss their target a hundredfold, so they are tightened
        until the direct energy agrees with an independent value."""
        kernel, allowed = self.hamiltonian.kernel, self.request.error
        inner = None
        if self.request.amplitudes == "ring":
            inner = InnerSolver(pairs, kernel, self.request)
            expected = inner.expected_energy
        else:
            expected = AmplitudeSolver(kernel, self.runtime)(pairs, self.request, 0.0).direct
        v = FastV(kernel, self.runtime.threads)
        # Away from HF orbitals, the largest part of sigma is T f0, with T about sqrt(E / gap).
        coupling = max(np.abs(channel.fock_ov).max() for channel in pairs.channels)
        singles = np.sqrt(abs(expected) / pairs.lo) * coupling * sum(self.hamiltonian.nelec)
        target = relative_error(budget.INNER_LOOP.allowed(allowed), abs(expected) + singles)
        for error in target / np.array([1, 10, 100, 1000]):
            equations = Equations(pairs, v, error, self.runtime.team)
            self.sizes, a = equations.sizes, None
            if inner:
                a = inner.solve(equations.residual, 0 * equations.a0, equations.direct_energy)
                self.sizes["inner steps"] = inner.steps
            direct = equations.direct_energy(equations.a0 if a is None else a)
            if abs(direct - expected) <= _AIM * budget.CONTOURS.allowed(allowed):
                break
        require_accuracy(
            "the contour quadratures", abs(direct - expected), budget.CONTOURS.allowed(allowed)
        )
        return equations, a, direct
