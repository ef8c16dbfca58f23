"""Steps 1 and 2 within their error budget: from the pairs to amplitudes and the direct energy."""

import numpy as np

from brpa_mpi import budget
from brpa_mpi.arrays import Array
from brpa_mpi.budget import relative_error, require_accuracy
from brpa_mpi.correlation.pairs.base import Pairs
from brpa_mpi.correlation.pairs.laplace import NARROWEST_RANGE
from brpa_mpi.correlation.request import Request
from brpa_mpi.correlation.screening.acfd import Frequencies, averaged_interaction
from brpa_mpi.correlation.screening.amplitudes import Adiabatic, Amplitudes, FirstOrder, Ring
from brpa_mpi.correlation.screening.riccati import Screening
from brpa_mpi.correlation.screening.survey import Coupling, survey
from brpa_mpi.correlation.workload import MILLISECOND, Cost, Workload
from brpa_mpi.hamiltonian.kernels import Kernel
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.quadrature.exponentials import Functions
from brpa_mpi.quadrature.interpolation import Interpolation, interpolation

_INTEGRAL_FROM_SIZE = 100  # below which all is cheap
# An SCF keeps its nodes while the gap and the needed accuracy stay within this factor of theirs.
_NODES_KEPT_WITHIN = 1.5
_NODES_MARGIN = 1.05  # on the range of an SCF's nodes, so that they can stay


def direct_energy_by_integral(request: Request, size: int) -> bool:
    """Whether the frequency integral gives the RPA energy, so that L serves the exchange alone."""
    return not (request.sigma or request.verified) and size >= _INTEGRAL_FROM_SIZE


def _sums(
    pairs: Pairs, request: Request, functions: Functions, error: float, probes: Array | None = None
) -> tuple[Array, Array | None, float]:
    """Q; D = Q(up) - Q(down), if the energy is to be divided by spin; and the error reached."""
    with pairs.runtime.timed("pair sums"):
        if len(pairs.channels) == 1 or request.early:
            sums, reached = pairs.sums(functions, error, probes)
            return sums, None, reached
        (up, first), (down, second) = (
            pairs.of_channel(index).sums(functions, error, probes) for index in range(2)
        )
        return up + down, np.subtract(up, down, out=down), max(first, second)


def _spin_ratio(pairs: Pairs, unscreened: Amplitudes, spin_sums: Array | None) -> float:
    """A bound on E[D] / 2 over the direct energy, which tells how well it needs L."""
    if spin_sums is None:
        return 0.0
    ratio = unscreened.energy_of(pairs.rows, spin_sums) / (2 * unscreened.direct - 1e-300)
    return round(min(abs(ratio), 0.5), 4)  # rounded, as the screening ratio is


class AmplitudeSolver:
    """Serves one SCF run. It keeps its nodes while they suit the spectrum, and warm-starts L."""

    def __init__(self, kernel: Kernel, runtime: Runtime) -> None:
        self._kernel, self._runtime = kernel, runtime
        self._nodes: Interpolation | None = None
        self._last: tuple[Interpolation, Array] | None = None  # this rank's part of L
        self.sizes: dict[str, int] = {}

    @staticmethod
    def cost(work: Workload, sums: Cost, for_exchange: bool) -> Cost:
        """Of both steps, given that of the pair `sums`."""
        n, m, stack, slowdown = work.size, work.nodes, work.stack_bytes, work.blas_slowdown
        if work.request.amplitudes == "adiabatic":
            solve = Cost(72 * m * n**3 * slowdown, 0, 3.2 * stack, 0, 80.0 * n**2, 1.6 * m)
        elif not work.screened:
            solve = Cost(2 * m * n**3 * slowdown, split_bytes=3 * stack)
        else:
            time = (0.36 * work.digits + 1) * (4 if work.diagonal else 6) * m * n**3 * slowdown**2
            if not direct_energy_by_integral(work.request, n):
                solve = Cost(time, 0, 2.5 * stack, 6.5 * stack, moved_bytes=2 * stack)
            elif for_exchange:  # L takes fewer nodes, and single precision
                solve = Cost(0.5 * time, 0, stack, 5 * stack)
            else:
                solve = Cost(0.1 * time, private_bytes=48.0 * n**2)
        if len(work.counts) == 2:  # D, and its products
            solve += Cost(6 * m * n**3 * slowdown, split_bytes=stack)
        return sums + solve + Cost(20.0 * n**3 * work.on_grid, 3 * MILLISECOND)

    def __call__(self, pairs: Pairs, request: Request, exchange_ratio: float) -> Amplitudes:
        """`exchange_ratio` is the expected |exchange / direct|. At 0, only the energy is needed."""
        runtime, kind = self._runtime, request.amplitudes
        with runtime.timed("pair sums"):
            coupling = survey(pairs, self._kernel, screened=kind != "first-order")
        size = self._error_scale(pairs, coupling, request)
        node_error, fit_error, error = (
            relative_error(source.allowed(request.error), size)
            for source in (budget.NODES, budget.PAIR_SUMS, budget.SCREENING)
        )
        nodes = self._nodes = self._choose_nodes(pairs, coupling, request, node_error)
        self.sizes = {"nodes": len(nodes)}
        amplitudes: Amplitudes
        if kind == "adiabatic":
            frequencies = Frequencies(coupling, error)
            sums, spin_sums, reached = _sums(pairs, request, frequencies.response, fit_error)
            amplitudes = self._adiabatic(pairs.rows.whole(sums), frequencies, nodes)
        else:
            # A fit as coarse as the interpolation that it stands for costs no further share.
            fit = nodes.basis, nodes.error + fit_error, nodes.probes
            sums, spin_sums, reached = _sums(pairs, request, *fit)
            with runtime.timed("screening"):
                if kind == "first-order":
                    amplitudes = FirstOrder(nodes, self._kernel, pairs.rows, sums)
                elif direct_energy_by_integral(request, self._kernel.size):
                    frequencies = Frequencies(coupling, error)
                    direct = frequencies.node_energy(pairs.rows, nodes, sums, self._kernel)
                    amplitudes = Amplitudes(nodes, self._kernel, direct)
                    ratio = max(exchange_ratio, _spin_ratio(pairs, amplitudes, spin_sums))
                    if ratio:
                        amplitudes = self._for_exchange(sums, coupling, amplitudes, error, ratio)
                else:
                    amplitudes = self._ring(sums, coupling, nodes, request, error)
        if spin_sums is not None:
            with runtime.timed("screening"):
                if amplitudes.nodes is not nodes:
                    spin_sums = np.tensordot(amplitudes.nodes.basis(nodes.nodes), spin_sums, 1)
                # The energy is a quadratic form of Q, so its cross term is (E[Q] - E[D]) / 2.
                of_spin_density = amplitudes.energy_of(pairs.rows, spin_sums)
            amplitudes.opposite_spin = (amplitudes.direct - of_spin_density) / 2
        # Rounded, so that the order of a sum over ranks cannot move the grids that follow.
        amplitudes.screening_ratio = round(coupling.energy / (abs(amplitudes.direct) + 1e-300), 2)
        allowed = budget.NODES.allowed(request.error) + budget.PAIR_SUMS.allowed(request.error)
        reached = max(reached, nodes.error) * abs(amplitudes.direct)
        require_accuracy("the direct energy", reached, allowed)
        return amplitudes

    def _error_scale(self, pairs: Pairs, coupling: Coupling, request: Request) -> float:
        """The energy by which a relative error of steps 1 and 2 is multiplied, at worst."""
        # A soft mode magnifies every error by the inverse of its excitation energy.
        size = coupling.energy * pairs.lo / coupling.lowest_excitation
        if request.amplitudes == "first-order":
            size *= budget.FIRST_ORDER_FACTOR
        return size * budget.nodes_safety(pairs.rows.order, request.sigma)

    def _choose_nodes(
        self, pairs: Pairs, coupling: Coupling, request: Request, error: float
    ) -> Interpolation:
        """Nodes that move between SCF cycles add noise, so the first get a margin, and stay."""
        old, pole = self._nodes, coupling.lowest_excitation
        if (
            old is not None
            and old.lo <= pairs.lo <= _NODES_KEPT_WITHIN * old.lo
            and pairs.hi <= old.hi
            and old.nearest_pole <= pole
            and old.error <= _NODES_KEPT_WITHIN * error
        ):
            return old
        margin = _NODES_MARGIN if request.sigma else 1.0
        hi = max(pairs.hi, NARROWEST_RANGE * pairs.lo)
        return interpolation(pairs.lo / margin, hi * margin, pole / margin, error)

    def _ring(
        self, sums: Array, coupling: Coupling, nodes: Interpolation, request: Request, error: float
    ) -> Ring:
        solver = Screening(sums, nodes, self._kernel, coupling, self._runtime, request.early)
        ring = solver.solve(error / budget.ITERATION_SAFETY, self._warm_start(nodes))
        self.sizes["screening steps"] = solver.steps
        if request.sigma:
            self._last = nodes, ring.screening
        return ring

    def _for_exchange(
        self, sums: Array, coupling: Coupling, known: Amplitudes, error: float, ratio: float
    ) -> Ring:
        """L for the exchange alone, which is smaller, and so needs fewer nodes and steps."""
        nodes, direct = known.nodes, abs(known.direct)
        scale = ratio * direct * budget.screening_sensitivity(coupling.energy / (direct + 1e-300))
        error, node_error = (
            max(error, relative_error(factor * error * coupling.energy, scale))
            for factor in (1, budget.CANCELLATION)
        )
        fewer = interpolation(nodes.lo, nodes.hi, nodes.nearest_pole, node_error)
        sums = np.tensordot(fewer.basis(nodes.nodes), sums, axes=1)
        solver = Screening(sums, fewer, self._kernel, coupling, self._runtime, may_round=True)
        ring = solver.solve(error, direct=known.direct)
        self.sizes |= {"nodes for L": len(fewer), "screening steps": solver.steps}
        return ring

    def _warm_start(self, nodes: Interpolation) -> Array | None:
        if self._last is None:
            return None
        (old, screening), self._last = self._last, None
        return np.tensordot(old.basis(nodes.nodes.clip(old.lo, old.hi)).T, screening, axes=1)

    def _adiabatic(self, sums: Array, frequencies: Frequencies, nodes: Interpolation) -> Adiabatic:
        """From the whole pair sums at the frequencies."""
        team = self._runtime.team
        self.sizes["frequencies"] = len(frequencies.points)
        interactions, logarithms, own = team.shared.empty(sums.shape), np.zeros(len(sums)), []

        def work(e: int) -> None:
            interactions[e], logarithms[e] = averaged_interaction(sums[e], self._kernel)
            own.append(e)

        with self._runtime.timed("screening"):
            self._runtime.for_each("screening", len(interactions), work)
        direct = float(frequencies.weights @ team.sum(logarithms))
        team.shared.assemble(interactions, own)
        return Adiabatic(nodes, self._kernel, direct, frequencies, interactions)
