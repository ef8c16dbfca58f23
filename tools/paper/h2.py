"""Fig. 1 of the paper: H2 by the two-site model. HF, MP2 and BRPA come from `solve`."""

import numpy as np
from matplotlib.figure import Figure
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq

from brpa_mpi import solve
from brpa_mpi.models.h2 import H2, table

ROWS = table()[:-1]
METHODS = {"hf": "C0", "mp2": "C1", "brpa": "C3"}
BONDING = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
_ELECTRONIC = CubicSpline(
    np.log(ROWS["r"]), np.array([ROWS[name] - 1 / ROWS["r"] for name in ("hf", "mp2", "exact")]).T
)


def model_at(r: float) -> H2:
    """Table II's energies, interpolated between its rows."""
    return H2.fit(r, *(_ELECTRONIC(np.log(r)) + 1 / r))


def solved(model: H2, method: str, broken: bool):
    return solve(model.hamiltonian(), method, tol=1e-9, unrestricted=broken, guess=BONDING)


def exact_gap(model: H2) -> float:
    """E(1 electron) + E(3 electrons) - 2 E(2 electrons)."""
    one, three = model.mu - model.t, 3 * model.mu - model.t + model.u + 2 * model.v
    return one + three - 2 * (model.energy("exact") - model.e0)


def figure() -> Figure:
    r = np.linspace(0.8, 8, 73)
    models = [model_at(x) for x in r]
    exact = np.array([model.energy("exact") for model in models])
    picture = Figure(figsize=(10, 7.5), layout="constrained")
    (kept, broken), (gaps, errors) = picture.subplots(2, 2)
    for method, colour in METHODS.items():
        style = {"color": colour, "label": method.upper()}
        symmetric, lowest = ([solved(m, method, b) for m in models] for b in (False, True))
        kept.plot(r, [x.e_tot for x in symmetric], **style)
        broken.plot(r, [x.e_tot for x in lowest], **style)
        errors.plot(r, [x.e_tot for x in lowest] - exact, **style)
        if method != "mp2":
            gaps.plot(r, [x.gap for x in symmetric], **style)
            gaps.plot(
                r, [x.gap for x in lowest], "--", color=colour, label=f"{method.upper()}, broken"
            )
    b3lyp = {"marker": "o", "ms": 3, "lw": 0.8, "color": "C2", "label": "B3LYP (Table II)"}
    kept.plot(ROWS["r"], ROWS["b3lyp"], **b3lyp)
    broken.plot(ROWS["r"], ROWS["ub3lyp"], **b3lyp)
    errors.plot(ROWS["r"], ROWS["ub3lyp"] - ROWS["exact"], **b3lyp)
    errors.axhline(0, color="k", lw=0.8)
    gaps.plot(r, [exact_gap(model) for model in models], "k", label="exact")
    gaps.plot(
        r, [m.optimised_gap() for m in models], ":", color="C4", label="optimised for RPA+SOSEX"
    )
    for axes, title in ((kept, "(a) symmetry preserved"), (broken, "(b) symmetry broken")):
        axes.plot(r, exact, "k", label="exact")
        axes.set(title=title, ylabel="E (hartree)", ylim=(-1.2, -0.75))
    gaps.set(title="(c) gap", ylabel="gap (hartree)")
    errors.set(title="(d) error with broken symmetry", ylabel="E - exact (hartree)")
    for axes in picture.axes:
        axes.set(xlabel="R (bohr)", xlim=(0.8, 8))
        axes.legend(fontsize="small")
    gaps.set(ylim=(0, 1.05))
    gaps.legend(fontsize="small", loc="upper right", ncols=2)
    return picture


def claims():
    models = [model_at(r) for r in ROWS["r"][:-2]]
    miss = max(
        abs(solved(m, name, False).e_tot - m.energy(name)) for m in models for name in METHODS
    )
    yield "H2 closed forms for HF, MP2 and BRPA", "exact", f"`solve` within {miss:.0e}"

    def amplitude(r: float) -> float:
        model = model_at(r)
        return 2 * (model.energy("hf") - model.energy("exact")) / (model.u - model.v)

    def error(model: H2) -> float:
        orbitals = [0, model.optimised_gap()], BONDING
        found = solve(model.hamiltonian(), "rpa+sosex", tol=1e-9, orbitals=orbitals)
        return abs(found.e_tot - model.energy("exact"))

    limit = brentq(lambda r: amplitude(r) - 0.5, 3, 5)
    miss = max(error(model) for model in models if model.optimised_gap() > 0)
    yield "RPA+SOSEX is exact at an optimised gap", "R < 3.7", f"R < {limit:.2f}, within {miss:.0e}"
