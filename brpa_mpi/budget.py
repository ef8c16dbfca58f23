"""How `tol` is divided among the sources of error. docs/accuracy.md gives the same tables.

A run may err by `tol` times its electrons. That is first divided between one evaluation of the
correlation and what surrounds it, and the correlation's part is then divided among its steps.
"""

from dataclasses import dataclass

import numpy as np

from brpa_mpi.errors import AccuracyError


@dataclass
class Source:
    """One source of error, which may take `share` of a budget.

    The program can only hold an estimate of that error against the share. The estimate may reach
    `slack` times the share: more if it is a worst case, less if it is optimistic.
    tools/accuracy/budget.py measures each source alone, to show that it stays within its share.
    """

    name: str
    share: float
    slack: float = 1.0

    def allowed(self, budget: float) -> float:
        """What the estimate of this error may reach."""
        return self.share * self.slack * budget


# Of tol, for a method on fixed orbitals and for a self-consistent one.
INTEGRALS = Source("Screening and factorising integrals", 0.02)
REFERENCE = Source("Converging the reference orbitals", 0.08)
ONE_SHOT_CORRELATION = Source("The correlation on fixed orbitals", 0.9)
# The estimate is the last change of the energy, and the change that remains is smaller.
SELF_CONSISTENCY = Source("Converging the Brueckner cycle", 0.13, slack=2.3)
# The estimate is for the elements of sigma, whose errors mostly cancel in the energy.
HELD_EXCHANGE = Source("Holding the exchange between its evaluations", 0.15, slack=6.5)
LAST_CORRELATION = Source("The correlation in the last cycle", 0.7)
ONE_SHOT = (INTEGRALS, REFERENCE, ONE_SHOT_CORRELATION)
SELF_CONSISTENT = (INTEGRALS, SELF_CONSISTENCY, HELD_EXCHANGE, LAST_CORRELATION)

# Of the correlation's part. Steps 1 and 2 take their relative errors on an upper bound of the
# energy, and their estimates put every transition on a peak of an oscillating error.
NODES = Source("Interpolating between the nodes", 0.15, slack=1.7)
PAIR_SUMS = Source("Fitting the pair sums", 0.05, slack=5.0)
SCREENING = Source("Solving for the screening", 0.25)
TIMES = Source("The coarse times", 0.4)
# A sum of Cauchy-Schwarz bounds, on terms that have both signs.
SKIPPED_PAIRS = Source("Skipping distant pairs of points", 0.075, slack=1.3)
# The largest row sum of the deviation, where rounded coordinates err to both sides.
LATTICE = Source("Treating a rounded lattice as exact", 0.025, slack=4.0)
# The estimate comes from the norms of what is dropped, and is scaled to the errors that were found.
SPARSE = Source("Dropping distant clusters, sites and weak local orbitals", 0.1)
# The estimate is a root mean square, which a few transitions can exceed.
TERMS = Source("Compressing the screening", 0.1, slack=0.7)
BANDS = Source("Compressing the screening in bands", 0.3)
# The bound is for one sum, and takes no credit for the averaging over millions of them.
ROUNDING = Source("Single precision", 0.04, slack=5.0)
BAND_ROUNDING = Source("Single precision in bands", 0.1, slack=3.0)
# The estimate is of the error before the extrapolation that removes most of it.
VIRTUAL_SPACES = Source("Truncating the virtual spaces of local orbitals", 0.3, slack=2.5)
# The estimate is a term's norm, and its contributions to the energy have both signs.
LOCAL_TERMS = Source("Dropping weak terms of the denominator and the screening", 0.15, slack=2.0)
# As ROUNDING; the many small products of the pairs average further.
LOCAL_ROUNDING = Source("Single precision on local orbitals", 0.05, slack=16.0)
# The paper's algorithms hold their direct energy against the frequency integral.
INNER_LOOP = Source("The paper's inner iteration", 0.03)
CHECK = Source("The frequency integral that checks a result", 0.03)
CONTOURS = Source("The paper's contour quadratures", 0.5)

_AMPLITUDES = (NODES, PAIR_SUMS, SCREENING)
ALGORITHMS = {
    "cubic": (*_AMPLITUDES, TIMES, SKIPPED_PAIRS, LATTICE, ROUNDING),
    "quartic": (*_AMPLITUDES, TIMES, TERMS, ROUNDING),
    "sparse": (*_AMPLITUDES, TIMES, SPARSE, ROUNDING),
    "quintic": (*_AMPLITUDES, BANDS, BAND_ROUNDING),
    "local": (*_AMPLITUDES, VIRTUAL_SPACES, LOCAL_TERMS, LOCAL_ROUNDING),
    "k-cubic": (*_AMPLITUDES, TIMES, ROUNDING),
    "k-quintic": (*_AMPLITUDES, BANDS, BAND_ROUNDING),
    "plane-waves": _AMPLITUDES,
    "conventional": (INNER_LOOP,),
    "contour": (INNER_LOOP, CHECK, CONTOURS),
}

# Relative errors beyond these are useless: rounding sets the one, and the estimates fail beyond
# the other.
_FINEST, _COARSEST = 1e-12, 2e-4
# What is left of the screening's error is extrapolated from its last steps, and DIIS is uneven.
ITERATION_SAFETY = 2
# MP2 attains the bound on the energy, and takes the error of the nodes in both transitions.
FIRST_ORDER_FACTOR = 3
# A fit of L in w errs to both sides, so it moves an energy less than a bias of its size would.
CANCELLATION = 3
# The exchange may turn out this much larger than expected, before its times are chosen again.
EXCHANGE_SURPRISE = 1.5
# Far from convergence, a Brueckner cycle may have this many times the final error.
EARLY_CYCLE_FACTOR = 100
# The errors of single transitions cancel in a large system, but not in a small one. At these
# sizes a grid needs twice the accuracy, as found on random systems against brute force.
_SIGMA_NODES_SITES, _SIGMA_TIMES_SITES, _ENERGY_TIMES_SITES = 15, 25, 50


def relative_error(allowed: float, size: float) -> float:
    """The relative accuracy to aim for, in a quantity of at most `size`."""
    return float(np.clip(allowed / (size + 1e-300), _FINEST, _COARSEST))


def require_accuracy(step: str, reached: float, allowed: float) -> None:
    if not reached <= allowed:
        raise AccuracyError(
            f"tol is out of reach: rounding leaves {step} with an error of up to {reached:.1e}, "
            f"where {allowed:.1e} is allowed. Raise tol by a factor {2 * reached / allowed:.0f}"
        )


def nodes_safety(size: int, sigma: bool) -> float:
    """Single elements of sigma average less than an energy does."""
    return 1 + sigma * (_SIGMA_NODES_SITES / size) ** 2


def times_safety(size: int, sigma: bool) -> float:
    """The times meet a root-mean-square error, which a few transitions can exceed."""
    for_sigma = sigma * (_SIGMA_TIMES_SITES / size) ** 4
    return 1 + (_ENERGY_TIMES_SITES / size) ** 2 + for_sigma


def screening_sensitivity(screening_ratio: float) -> float:
    """The relative error of the exchange energy, over that of L - 1.

    `screening_ratio` is about the MP2 direct energy over the RPA one. Errors have both signs and
    mostly cancel, but strong screening makes L small, and so their effect large. It is empirical.
    """
    return max(screening_ratio / 3, 0.4) ** 2


def times_sensitivity(screening_ratio: float | None) -> float:
    """The relative error of the exchange energy, over the rms error of the fit by coarse times.

    `screening_ratio` is None for MP2. It is empirical, as `screening_sensitivity` is.
    """
    return 0.25 if screening_ratio is None else float(np.clip(0.25 * screening_ratio, 0.4, 4.0))
