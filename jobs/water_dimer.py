"""The water dimer's binding energy, with the counterpoise correction. It needs the pyscf extra."""

from pyscf import gto

from brpa_mpi.pyscf import BRPA, SOSEX

KCAL_PER_MOL = 627.5095
# The S22 geometry of Jurecka, Sponer, Cerny and Hobza (2006), in angstrom.
DONOR = [
    ("O", (-1.551007, -0.114520, 0.0)),
    ("H", (-1.934259, 0.762503, 0.0)),
    ("H", (-0.599677, 0.040712, 0.0)),
]
ACCEPTOR = [
    ("O", (1.350625, 0.111469, 0.0)),
    ("H", (1.680398, -0.373741, -0.758561)),
    ("H", (1.680398, -0.373741, 0.758561)),
]


def energies(real: list, ghosts: list) -> dict[str, float]:
    atoms = real + [(f"ghost-{symbol}", place) for symbol, place in ghosts]
    mf = gto.M(atom=atoms, basis="aug-cc-pvdz", verbose=0).RHF().run(conv_tol=1e-11)
    cores = len(real) // 3
    sosex = SOSEX(mf, frozen=cores).run()
    return {
        "HF": mf.e_tot,
        "MP2": SOSEX(mf, frozen=cores).run(method="mp2").e_tot,
        "RPA": sosex.e_hf + sosex.e_direct,
        "RPA+SOSEX": sosex.e_tot,
        "BRPA": BRPA(mf, frozen=cores).run().e_tot,
    }


dimer = energies(DONOR + ACCEPTOR, [])
donor, acceptor = energies(DONOR, ACCEPTOR), energies(ACCEPTOR, DONOR)
for method in dimer:
    binding = (donor[method] + acceptor[method] - dimer[method]) * KCAL_PER_MOL
    print(f"{method:<10} {binding:.2f} kcal/mol")
