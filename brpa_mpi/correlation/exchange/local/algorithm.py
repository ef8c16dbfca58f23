"""The exchange on localised orbitals, with its truncation held to the allowed error.

One threshold governs the vectors that are dropped. The energy is summed for it and, from the same
products, for a coarser one. The error falls steadily with the threshold, so their difference
tells what is still missing. That is added, and if it is too much the sum is made again.
"""

import hashlib
import math
import re
from collections.abc import Sequence

import numpy as np

from brpa_mpi import budget
from brpa_mpi.arrays import Array
from brpa_mpi.correlation.exchange.local.cost import exchange_cost
from brpa_mpi.correlation.exchange.local.localisation import LocalisedChannel, localise
from brpa_mpi.correlation.exchange.local.orbital import LocalOrbital, LocalOrbitals
from brpa_mpi.correlation.exchange.local.pair_energy import pair_energies
from brpa_mpi.correlation.exchange.local.spaces import Compression
from brpa_mpi.correlation.exchange.local.terms import Denominator, screening_gains, screening_terms
from brpa_mpi.correlation.exchange.quintic import MOST_EXCHANGE, SCREENED_EXCHANGE, Quintic
from brpa_mpi.correlation.interface import Correlation
from brpa_mpi.correlation.pairs.explicit import ExplicitPairs
from brpa_mpi.correlation.precision import may_round, precision_for
from brpa_mpi.correlation.request import Channel, Request
from brpa_mpi.correlation.screening.amplitude_solver import AmplitudeSolver
from brpa_mpi.correlation.screening.amplitudes import Amplitudes, Ring
from brpa_mpi.correlation.workload import Cost, Workload
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.parallel.runtime import Sums

# The first threshold, over the relative error that is allowed. Most molecules need no other.
_FIRST_THRESHOLD = 1.5e-2
# The coarser threshold is this many times higher. It errs in the same sense: 6 times more at the
# least, and up to 20 times in a small molecule, whose virtual spaces are nearly whole.
_COARSER, _LEAST_RATIO, _USUAL_RATIO = 10.0, 6.0, 10.0
# Thresholds lie on a ladder. A step divides them by the first number, and the error by the second.
_LADDER_STEP, _GAIN_OF_STEP = 2.0, 1.5
_LAST_STEP = 30
# Terms and vectors are weighed unscreened, so screening beyond a molecule's needs more of them.
_USUAL_SCREENING = 1.8
_LABEL = "local exchange, step {} on orbitals {}"


def _has_local_form(request: Request) -> bool:
    """Sigma errs in first order with the dropped vectors, so it would need them all."""
    return request.exchange and not request.sigma and request.amplitudes != "adiabatic"


def _precision(request: Request, size: int, direct: float) -> type:
    allowed = budget.LOCAL_ROUNDING.allowed(request.error)
    return precision_for(request, size, MOST_EXCHANGE * abs(direct), allowed)


class Local(Quintic):
    """Ranks split the orbitals, and then their pairs. What has no local form is left to Quintic."""

    _warned = False

    @classmethod
    def cost(cls, work: Workload) -> list[Cost]:
        if not _has_local_form(work.request):
            return super().cost(work)
        integrals = Cost(sum(work.hamiltonian.vertex_cost(*count) for count in work.counts))
        amplitudes = AmplitudeSolver.cost(work, ExplicitPairs.cost(work), for_exchange=True)
        single = _precision(work.request, work.size, work.energy) is np.float32
        return [integrals + amplitudes, exchange_cost(work, single)]

    def __call__(self, channels: Sequence[Channel]) -> Correlation:
        request, runtime, size = self.request, self.runtime, self.hamiltonian.kernel.size
        if not _has_local_form(request):
            if request.exchange and not self._warned:
                runtime.log.warning("local serves mp2 and rpa+sosex; this method runs as quintic")
            self._warned = True
            return super().__call__(channels)
        pairs = ExplicitPairs(self.hamiltonian, channels, runtime, may_round(request, size))
        amplitudes = self.solver(pairs, request, SCREENED_EXCHANGE)
        self.sizes = dict(self.solver.sizes)
        with runtime.timed("exchange"):
            exchange = self._exchange(pairs, amplitudes)
        return Correlation(amplitudes.direct, exchange, None, amplitudes.opposite_spin)

    def _exchange(self, pairs: ExplicitPairs, amplitudes: Amplitudes) -> float:
        single = _precision(self.request, amplitudes.kernel.size, amplitudes.direct) is np.float32
        vertices = pairs.singles if single else pairs.doubles
        spins = [localise(*x, self.runtime) for x in zip(pairs.channels, vertices, strict=True)]
        if not (spins := [spin for spin in spins if spin.typical]):
            return 0.0
        allowed, step = budget.VIRTUAL_SPACES.allowed(self.request.error), self._resumed_step()
        while True:
            fine, coarse, unsigned = self._sum_pairs(spins, amplitudes, step)
            estimate = unsigned / (_LEAST_RATIO - 1)
            self.runtime.log.info(
                "    local exchange: the truncation errs by %.1e, of %.1e allowed",
                estimate,
                allowed,
            )
            if estimate <= allowed or step >= _LAST_STEP:
                budget.require_accuracy("the local exchange", estimate, allowed)
                return fine + (fine - coarse) / (_USUAL_RATIO - 1)
            step = min(step + math.ceil(math.log(estimate / allowed, _GAIN_OF_STEP)), _LAST_STEP)

    def _resumed_step(self) -> int:
        """A run that was stopped in a later pass has no need of the earlier ones."""
        saved = self.runtime.resume_from
        found = saved and re.fullmatch(_LABEL.format(r"(\d+)", ".*"), saved.label)
        return int(found[1]) if found else 0

    def _sum_pairs(
        self, spins: Sequence[LocalisedChannel], amplitudes: Amplitudes, step: int
    ) -> list[float]:
        """The energy, that at the coarser threshold, and the pairs' unsigned differences."""
        runtime, kernel = self.runtime, amplitudes.kernel
        kernel = kernel.in_precision(spins[0].vertex.dtype.type, Rows(runtime.team, kernel.size))
        threshold = _FIRST_THRESHOLD * self._relative_error(budget.VIRTUAL_SPACES, amplitudes, step)
        thresholds = threshold * np.array([1, _COARSER])
        local = [self._compressed(spin, amplitudes, threshold, step) for spin in spins]
        ranks = np.concatenate([orbitals.ranks for _, orbitals in local])
        self.sizes["virtuals of an orbital"] = round(np.mean(ranks))
        items = [(s, i) for s, spin in enumerate(spins) for i in range(len(spin.vertex))[::-1]]
        sums = np.zeros(3)

        def work(item: int) -> None:
            s, i = items[item]
            strengths, orbitals = local[s]
            first = orbitals[i]
            # Copies, so that BLAS rounds the pair ii alike whether its factors are fetched or not.
            potentials = [np.array(kernel.apply_right(factor)) for factor in first.factors]
            first = LocalOrbital(first.basis.copy(), potentials, first.sizes)
            for j in range(i + 1):
                energies = pair_energies(first, orbitals, j, strengths, thresholds)
                fine, coarse = spins[s].channel.weight * (2 if j < i else 1) * energies
                sums[:] += fine, coarse, abs(fine - coarse)

        def collect() -> Sums:
            found, sums[:] = Sums.of_energies(*sums), 0
            return found

        # An item is a localised orbital, so a stored sum is void if they come out otherwise.
        digest = hashlib.sha256(b"".join(spin.rotation.tobytes() for spin in spins)).hexdigest()
        label = _LABEL.format(step, digest[:8])
        return runtime.sum_over(label, len(items), work, collect).energies.tolist()

    def _relative_error(self, source: budget.Source, amplitudes: Amplitudes, step: int) -> float:
        """What `source` may make of the exchange, on a `step` of the ladder."""
        exchange = MOST_EXCHANGE * abs(amplitudes.direct)
        error = budget.relative_error(source.allowed(self.request.error), exchange)
        error /= max(1.0, amplitudes.screening_ratio / _USUAL_SCREENING) ** 2
        # As with coarse times, the errors of single transitions cancel only in a large system.
        error /= budget.times_safety(amplitudes.kernel.size, sigma=False)
        # Rounded, so that the order of a sum over ranks cannot move a truncation.
        return float(f"{error:.1e}") / _LADDER_STEP**step

    def _compressed(
        self, spin: LocalisedChannel, amplitudes: Amplitudes, threshold: float, step: int
    ) -> tuple[Array, LocalOrbitals]:
        """The lambda_k, and the local orbitals of one channel."""
        error, screening = self._relative_error(budget.LOCAL_TERMS, amplitudes, step), None
        denominator = self.runtime.decide(lambda: Denominator.of(spin.transitions))
        if isinstance(amplitudes, Ring):
            gains = screening_gains(amplitudes, denominator, spin.samples)
            denominator, dtype = denominator.truncated(error, gains), spin.vertex.dtype.type
            screening = screening_terms(amplitudes, denominator, gains, error, dtype)
        else:
            denominator = denominator.truncated(error)
        orbitals = Compression(spin, denominator, screening, threshold).orbitals(self.runtime)
        return denominator.strengths, orbitals
