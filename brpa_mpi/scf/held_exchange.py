"""The exchange of a self-consistent method, evaluated a few times and held in between.

The exchange takes most of a cycle's time, but it is a small part of sigma, and it moves in step
with the direct part. So after an evaluation, marked 0, later cycles take

    sigma_exchange = sigma_exchange0 + alpha (sigma_direct - sigma_direct0)

where alpha is the least-squares fit of sigma_exchange0 by sigma_direct0, and likewise the energy.
What that fit leaves over, and how far the previous estimate missed,
tell how fast this estimate goes stale.
"""

import math
from dataclasses import replace

from brpa_mpi import budget
from brpa_mpi.arrays import Array
from brpa_mpi.correlation.interface import Algorithm, Correlation, SeparableAlgorithm
from brpa_mpi.correlation.workload import Workload
from brpa_mpi.parallel.rows import Rows
from brpa_mpi.result import HeldExchange

# An exchange with a smaller share of a cycle's time is not worth the further cycles of holding it.
_WORTH_HOLDING = 0.6
# If the exchange is a small part of sigma, its first evaluation waits until the orbital energies
# move by less than this share of the gap.
_SMALL_EXCHANGE, _SETTLED = 0.1, 0.1
# Safety factors on the drift, which is the estimate's error over the change of the direct sigma.
# On rings, chains, sheets and clusters it was up to 5 times the misfit of the evaluation itself.
_DRIFT_PER_MISFIT, _DRIFT_PER_MISS = 5.0, 3.0
_TINY = 1e-300


def holds_exchange(algorithm: type[Algorithm], work: Workload) -> bool:
    return (
        issubclass(algorithm, SeparableAlgorithm)
        and algorithm.exchange_share(work) >= _WORTH_HOLDING
    )


class ExchangeModel:
    """The estimate above, and when to renew it. Methods are collective.

    Sizes of sigma are root-mean-square values for an electron, as the SCF's residual is.
    """

    def __init__(self, rows: Rows, tol: float, weight: float, held: HeldExchange | None) -> None:
        """`weight` is the spins of a channel, over the electrons."""
        self._rows, self._tol, self._weight = rows, tol, weight
        self.held = held

    def _size(self, sigma: Array) -> float:
        return math.sqrt(self._weight * self._rows.dot(sigma, sigma))

    def hold(self, direct: Correlation, exchange: float, sigma: Array, coarse: bool) -> None:
        """Take a new evaluation of the exchange, on the orbitals of `direct`."""
        rows, new = self._rows, direct.sigma
        assert new is not None
        alpha = rows.dot(new, sigma) / (rows.dot(new, new) + _TINY)
        misfit = self._size(sigma - alpha * new) / (self._size(new) + _TINY)
        drift = _DRIFT_PER_MISFIT * misfit
        if self.held:  # how far off the last estimate was, which includes its coarser grids
            miss = self._size(new + sigma - self.completed(direct).sigma)
            drift = min(drift, _DRIFT_PER_MISS * miss / (self._direct_change(direct) + _TINY))
        whole = rows.whole(new), rows.whole(sigma)
        self.held = HeldExchange(direct.direct, exchange, *whole, alpha, drift, coarse)

    def _direct_change(self, direct: Correlation) -> float:
        assert self.held and direct.sigma is not None
        return self._size(direct.sigma - self._rows.part(self.held.direct_sigma))

    def completed(self, direct: Correlation) -> Correlation:
        """The `direct` part with the estimated exchange; before any evaluation, with none."""
        if (held := self.held) is None or direct.sigma is None:
            return direct
        energy = held.exchange + held.alpha * (direct.direct - held.direct)
        change = direct.sigma - self._rows.part(held.direct_sigma)
        sigma = direct.sigma + self._rows.part(held.exchange_sigma) + held.alpha * change
        return replace(direct, exchange=energy, sigma=sigma)

    def error(self, direct: Correlation) -> float:
        """An estimate of the error of `completed`, beyond that of a fresh, fine evaluation."""
        if (held := self.held) is None:
            return math.inf
        stale = held.drift * self._direct_change(direct)
        return max(stale, held.coarse * budget.EARLY_CYCLE_FACTOR * self._tol)

    def is_accurate(self, error: float, early: bool) -> bool:
        """Whether an estimate with this `error` serves a cycle, which may be an `early` one."""
        if early:
            return error <= budget.EARLY_CYCLE_FACTOR * self._tol
        return error <= budget.HELD_EXCHANGE.allowed(self._tol)

    def is_due(self, error: float, residual: float, gap: float, exchange_ratio: float) -> bool:
        """An inaccurate estimate is renewed once further cycles would converge on its error."""
        if self.held is None:
            return residual <= _SETTLED * gap or exchange_ratio > _SMALL_EXCHANGE
        return residual <= max(error, self._tol)
