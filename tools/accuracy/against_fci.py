"""Each method's share of the exact correlation energy, for docs/accuracy.md."""

from pathlib import Path

from brpa_mpi import SolutionError, solve
from brpa_mpi.formats.xyz import read_xyz
from brpa_mpi.models import hubbard, lattice, ppp

METHODS = ("mp2", "rpa", "rpa+sosex", "rpa+ac-sosex", "bcc2", "sc-mp2", "brpa", "bccd")
JOBS = Path(__file__).parents[2] / "jobs"


def share(model, method: str, exact, unrestricted: bool | None = None) -> str:
    try:
        energy = solve(model, method, tol=1e-6, unrestricted=unrestricted).e_tot
    except SolutionError:
        return "fails"
    return f"{100 * (energy - exact.e_hf) / exact.e_corr:.0f}"


def main() -> None:
    models = {
        f"PPP {name}": ppp(read_xyz(JOBS / f"{name}.xyz")[0].positions)
        for name in ("benzene", "naphthalene")
    }
    models |= {
        f"Hubbard, U/t = {u}": hubbard(lattice("chain", 10, True), u) for u in (1, 2, 4, 6, 8)
    }
    print(f"| System | Exact e_corr | {' | '.join(METHODS)} | brpa, unrestricted |")
    print("|---" * (len(METHODS) + 3) + "|")
    for name, model in models.items():
        exact = solve(model, "fci")
        shares = [share(model, method, exact) for method in METHODS]
        shares.append(share(model, "brpa", exact, unrestricted=True))
        print(f"| {name} | {exact.e_corr:.5f} | {' | '.join(shares)} |", flush=True)


if __name__ == "__main__":
    main()
