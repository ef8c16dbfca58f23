"""From pair sums to amplitudes within an error budget: what all exchange orders share."""

from collections.abc import Callable

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.correlation.interface import Request
from brpa_mpi.correlation.pairs.laplace import Pairs, my_site_blocks
from brpa_mpi.correlation.screening.acfd import Frequencies, averaged_interaction
from brpa_mpi.correlation.screening.amplitudes import (
    CANCELLATION,
    Adiabatic,
    Amplitudes,
    FirstOrder,
    Ring,
    sensitivity,
)
from brpa_mpi.correlation.screening.riccati import Screening
from brpa_mpi.correlation.screening.survey import Coupling, survey
from brpa_mpi.errors import AccuracyError
from brpa_mpi.hamiltonian.kernels import Kernel
from brpa_mpi.parallel.runtime import Runtime
from brpa_mpi.quadrature.interpolation import Interpolation, interpolation

# Of the error budget, for each of: the nodes, their fit by exponentials, and the iteration.
_SHARE = 0.25
# Below this size all is cheap, and the direct energy comes from the amplitudes.
_LARGE = 100
_COARSEST, _FINEST = 2e-4, 1e-12


def relative_error(allowed: float, size: float) -> float:
    """The relative accuracy to aim for, in a quantity of at most `size`."""
    return float(np.clip(allowed / (size + 1e-300), _FINEST, _COARSEST))


def require_accuracy(step: str, reached: float, allowed: float) -> None:
    if not reached <= allowed:
        raise AccuracyError(
            f"tol is out of reach: rounding leaves {step} with an error of up to {reached:.1e}, "
            f"where {allowed:.1e} is allowed. Raise tol by a factor {2 * reached / allowed:.0f}"
        )


class AmplitudeSolver:
    """Serves one SCF run. It keeps its nodes while they suit the spectrum, and warm-starts L."""

    def __init__(self, kernel: Kernel, request: Request, runtime: Runtime) -> None:
        self._kernel, self._request, self._runtime = kernel, request, runtime
        self._nodes: Interpolation | None = None
        self._last: tuple[Interpolation, Array] | None = None  # this rank's rows of L
        self.sizes: dict[str, int] = {}

    def __call__(self, pairs: Pairs, allowed: float, exchange_ratio: float) -> Amplitudes:
        """Amplitudes whose direct energy takes at most half of the `allowed` error.

        `exchange_ratio` is the expected |exchange / direct|. At 0 only the energy is returned.
        """
        kind = self._request.amplitudes
        with self._runtime.timed("pair sums"):
            coupling = survey(pairs, self._kernel, screened=kind != "first-order")
        # A soft mode magnifies every error by the inverse of its excitation energy.
        size = coupling.energy * pairs.lo / coupling.lowest_excitation
        if kind == "first-order":
            size *= 3  # it attains the bound, and takes the error of the nodes twice
        if self._request.sigma:
            size *= 1 + (15 / self._kernel.size) ** 2  # few transitions average sigma little
        error = relative_error(_SHARE * allowed, size)
        nodes = self._nodes = self._choose_nodes(pairs, coupling, error)
        self.sizes = {"nodes": len(nodes)}
        if kind == "adiabatic":
            amplitudes, fit_error = self._adiabatic(pairs, coupling, nodes, error)
        else:
            with self._runtime.timed("pair sums"):
                sums, fit_error = pairs.sums(nodes.basis, nodes.error + error, nodes.probes)
            with self._runtime.timed("screening"):
                if kind == "first-order":
                    amplitudes = self._first_order(sums, nodes)
                elif self._request.sigma or self._request.verified or len(sums[0]) < _LARGE:
                    amplitudes = self._ring(lambda rows: sums[:, rows], coupling, nodes, error)
                else:
                    amplitudes = self._ring_for_energy(sums, coupling, nodes, error, exchange_ratio)
        # Rounded, so that the order of a sum over ranks cannot move the grids that follow.
        amplitudes.screening_ratio = round(coupling.energy / (abs(amplitudes.direct) + 1e-300), 2)
        reached = max(fit_error, nodes.error) * abs(amplitudes.direct)
        require_accuracy("the direct energy", reached, 2 * _SHARE * allowed)
        return amplitudes

    def _choose_nodes(self, pairs: Pairs, coupling: Coupling, error: float) -> Interpolation:
        """Nodes that move between SCF cycles add noise, so the first get a margin, and stay."""
        old, pole = self._nodes, coupling.lowest_excitation
        if (
            old is not None
            and old.lo <= pairs.lo <= 1.5 * old.lo
            and pairs.hi <= old.hi
            and old.nearest_pole <= pole
            and old.error <= 1.5 * error
        ):
            return old
        margin = 1.05 if self._request.sigma else 1.0
        hi = max(pairs.hi, 1.2 * pairs.lo)
        return interpolation(pairs.lo / margin, hi * margin, pole / margin, error)

    def _first_order(self, sums: Array, nodes: Interpolation) -> Amplitudes:
        """E = -1/2 sum_mn tr(V Q_m V Q_n) / (w_m + w_n)."""
        direct = 0.0
        for rows in my_site_blocks(self._runtime, self._kernel.size):
            left = self._kernel.matrix[rows] @ sums
            right = self._kernel.apply_right(sums[:, rows])
            direct -= np.vdot(np.tensordot(nodes.cauchy, left, axes=1), right) / 2
        return FirstOrder(nodes, self._kernel, self._runtime.team.total(direct), sums)

    def _ring(
        self,
        sums: Callable[[slice], Array],
        coupling: Coupling,
        nodes: Interpolation,
        error: float,
        direct: float | None = None,
    ) -> Amplitudes:
        solver = Screening(sums, nodes, self._kernel, coupling, self._runtime)
        solver.solve(
            error, self._warm_start(nodes), direct, self._request.rough or direct is not None
        )
        self.sizes["screening steps"] = solver.steps
        if self._request.sigma:
            self._last = nodes, solver.screening[:, solver.rows]
        return Ring(
            nodes, self._kernel, solver.direct if direct is None else direct, solver.screening
        )

    def _ring_for_energy(
        self, sums: Array, coupling: Coupling, nodes: Interpolation, error: float, ratio: float
    ) -> Amplitudes:
        """The frequency integral over the same Q_m is their Riccati energy, without iterating.

        L then serves the exchange alone, which is smaller and needs fewer nodes and steps.
        """
        team, coupled = self._runtime.team, sums
        if not self._kernel.is_identity:
            coupled = team.shared.zeros(sums.shape)
            for rows in my_site_blocks(self._runtime, self._kernel.size):
                coupled[:, rows] = self._kernel.apply_right(sums[:, rows])
            team.shared.add_up(coupled)
        direct = Frequencies(coupling, error).node_energy(team, nodes, coupled, self._kernel)
        del coupled
        if not ratio:
            return Amplitudes(nodes, self._kernel, direct)
        felt = ratio * abs(direct) * sensitivity(coupling.energy / (abs(direct) + 1e-300))
        allowed = error * coupling.energy
        error, node_error = (
            max(error, relative_error(x * allowed, felt)) for x in (1, CANCELLATION)
        )
        fewer = interpolation(nodes.lo, nodes.hi, nodes.nearest_pole, node_error)
        self.sizes["nodes for L"] = len(fewer)

        def fewer_sums(rows: slice) -> Array:
            mixed = np.empty((len(fewer), *sums[0, rows].shape))
            np.matmul(
                fewer.basis(nodes.nodes), sums[:, rows].swapaxes(0, 1), out=mixed.swapaxes(0, 1)
            )
            return mixed

        return self._ring(fewer_sums, coupling, fewer, error, direct)

    def _warm_start(self, nodes: Interpolation) -> Array | None:
        if self._last is None:
            return None
        (old, rows), self._last = self._last, None
        return np.tensordot(old.basis(nodes.nodes.clip(old.lo, old.hi)).T, rows, axes=1)

    def _adiabatic(
        self, pairs: Pairs, coupling: Coupling, nodes: Interpolation, error: float
    ) -> tuple[Amplitudes, float]:
        team = self._runtime.team
        frequencies = Frequencies(coupling, error)
        self.sizes["frequencies"] = len(frequencies.points)
        with self._runtime.timed("pair sums"):
            polarisabilities, fit_error = pairs.sums(frequencies.response, error)
        interactions = team.shared.zeros(polarisabilities.shape)
        logarithms = np.zeros(len(interactions))

        def work(e: int) -> None:
            interactions[e], logarithms[e] = averaged_interaction(polarisabilities[e], self._kernel)

        with self._runtime.timed("screening"):
            self._runtime.for_each("screening", len(interactions), work)
        direct = float(frequencies.weights @ team.sum(logarithms))
        team.shared.add_up(interactions)
        return Adiabatic(nodes, self._kernel, direct, frequencies, interactions), fit_error
