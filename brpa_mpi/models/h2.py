"""The paper's two-site model of H2 (Appendix B): Table II, the fit, and its closed forms."""

import math
from dataclasses import dataclass
from importlib.resources import files

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.errors import InputError, unknown_choice
from brpa_mpi.hamiltonian.grid import GridHamiltonian
from brpa_mpi.models.hydrogen_model import ON_SITE

__all__ = ["H2", "table"]


def table() -> Array:
    """Table II as a record array. The columns named `_pairwise` are the paper's primed ones."""
    lines = files("brpa_mpi.models").joinpath("h2_table.csv").read_text().splitlines()
    return np.genfromtxt(lines[1:], delimiter=",", names=True)


@dataclass(frozen=True)
class H2:
    """Eq. (H_H2), in hartree. The bonding orbital is the occupied one even where t < 0."""

    t: float
    mu: float
    v: float
    e0: float
    u: float = ON_SITE

    @classmethod
    def fit(cls, r: float, hf: float, mp2: float, exact: float, u: float = ON_SITE) -> "H2":
        """The model with these three symmetric energies, at a distance of `r` bohr."""
        if not (r > 0 and hf > mp2 > -math.inf and hf > exact != mp2):
            raise InputError("the fit needs r > 0, and different finite mp2 and exact below hf")
        e1 = 4 * (hf - mp2) * (hf - exact) / (mp2 - exact)
        discriminant = 1 + (exact - hf + 2 * u) / e1
        if discriminant < 0:
            raise InputError(f"no model with u = {u:g} has these three energies")
        v = u + e1 * (1 - math.sqrt(discriminant))
        t = (u - v) ** 2 / (16 * (hf - exact)) - (hf - exact) / 4
        return cls(t, t - (u + v) / 4 - (1 / r - hf) / 2, v, 1 / r, u)

    def hamiltonian(self) -> GridHamiltonian:
        h = [[self.mu, -self.t], [-self.t, self.mu]]
        return GridHamiltonian(h, [[self.u, self.v], [self.v, self.u]], (1, 1), self.e0)

    def energy(self, method: str, broken: bool = False) -> float:
        """The total energy by `hf`, `mp2`, `brpa` or `exact`: Eq. (E_H2)."""
        return self._energy(*self._solution(method, broken))

    def gap(self, method: str, broken: bool = False) -> float:
        """The orbital gap, Eq. (H2_gap). MP2 keeps that of HF."""
        return self._gap(*self._solution("hf" if method == "mp2" else method, broken))

    def optimised_gap(self) -> float:
        """The gap at which RPA+SOSEX is exact; NaN where that would take T > 1/2."""
        amplitude = self._solution("exact", broken=False)[1]
        if amplitude > 0.5:
            return math.nan
        return (self.u - self.v) * (1 - 2 * amplitude) ** 2 / (4 * amplitude)

    def _energy(self, s: float, amplitude: float) -> float:
        coulomb = self.v + (self.u - self.v) * (1 - amplitude) * s**2 / 2
        return self.e0 + 2 * (self.mu - self.t * s) + coulomb

    def _gap(self, s: float, amplitude: float) -> float:
        return 2 * self.t * s + self.u - (self.u - self.v) * (1 - amplitude) * s**2

    def _solution(self, method: str, broken: bool) -> tuple[float, float]:
        """sin(2 theta) and T. Where no broken solution exists, it is the symmetric one."""
        if method not in ("hf", "mp2", "brpa", "exact"):
            raise unknown_choice("method", method, ("hf", "mp2", "brpa", "exact"))
        t, difference = self.t, self.u - self.v
        if method == "exact":
            return 1.0, math.hypot(4 * t / difference, 1) - 4 * t / difference

        def amplitude(s: float) -> float:
            """With the self-consistent gap, the Riccati equation is linear in T."""
            return difference * s**2 / (8 * t * s + 4 * self.u) if method == "brpa" else 0.0

        def coupling(s: float) -> float:
            return t * (1 + amplitude(s)) - difference * (1 - amplitude(s)) * s / 2

        s = 1.0
        if broken and coupling(1.0) < 0:
            from scipy.optimize import brentq

            s = brentq(coupling, -0.5, 1.0, xtol=1e-15)
        if method == "mp2":
            return s, difference * s**2 / (4 * self._gap(s, 0.0))
        return s, amplitude(s)
