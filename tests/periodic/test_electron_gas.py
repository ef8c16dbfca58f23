"""The electron gas, against brute force, published limits, and real standing waves."""

import numpy as np
import pytest

from brpa_mpi import FactorisedHamiltonian, InputError, solve
from brpa_mpi.models import electron_gas


@pytest.mark.collective
@pytest.mark.parametrize(
    ("gas", "e_hf", "mp2", "direct", "exchange"),
    [
        ((14, 1, 5), 8.491480604, -0.419849479, -0.492573431, 0.163652651),
        ((14, 1, 5, "kinetic"), 8.491480604, -0.595837000, -0.642965135, 0.218955104),
        ((14, 5, 9), -0.812548703, -0.230585733, -0.243620598, 0.088145058),
        ((54, 2, 12), 1.013437694, -1.384223505, -1.363454081, 0.391626405),
    ],
)
def test_against_brute_force(gas, e_hf, mp2, direct, exchange):
    found = solve(electron_gas(*gas), "rpa+sosex", verify=True)
    allowed = 1e-7 * gas[0]
    assert [found.e_hf, found.e_direct, found.e_exchange] == pytest.approx(
        [e_hf, direct, exchange], abs=allowed
    )
    assert solve(electron_gas(*gas), "mp2").e_corr == pytest.approx(mp2, abs=allowed)


@pytest.mark.parametrize(
    ("flags", "rpa", "sosex"),
    [
        ("--rs 1", -0.629, -0.406),
        ("--rs 1 --reference kinetic", -0.794, -0.509),
        ("--rs 5", -0.288, -0.180),
        ("--rs 5 --reference kinetic", -0.499, -0.301),
    ],
)
def test_a_scan_of_cutoffs_gives_the_published_limit(brpa, flags, rpa, sosex):
    """Shepherd, Henderson and Scuseria, arXiv:1310.6806, Table III."""
    job = "run --model electron-gas --electrons 14 --method rpa+sosex --scan cutoff=36,64"
    limit = brpa.json(job, flags)["limit"]
    assert limit["sizes"] == [925, 2109]
    assert [limit["e_direct"], limit["e_corr"]] == pytest.approx([rpa, sosex], abs=1e-3)


def in_standing_waves(gas):
    """The same Hamiltonian in real cosines and sines, with Madelung's term as one more factor."""
    waves, size, electrons = gas.waves, gas.size, sum(gas.nelec)
    opposite = (waves[:, None] == -waves).all(axis=2).argmax(axis=1)
    unit, place = np.eye(size), np.arange(size)
    standing = np.where(place <= opposite, unit + unit[opposite], 1j * (unit - unit[opposite]))
    standing /= np.linalg.norm(standing, axis=0)
    differences, factors = waves[:, None] - waves, []
    for q in np.unique(differences.reshape(-1, 3), axis=0):
        if q.any():
            density = standing.conj().T @ (differences == q).all(axis=2) @ standing
            strength = 4 * np.pi / gas.side**3 / (q @ q * (2 * np.pi / gas.side) ** 2)
            factors.append(np.sqrt(strength) * (density.real + density.imag))
    madelung = 2.837297479 / gas.side
    kinetic = (waves**2).sum(axis=1) * (2 * np.pi / gas.side) ** 2 / 2
    h, e0 = np.diag(kinetic - madelung * electrons), madelung * electrons**2 / 2
    return FactorisedHamiltonian(h, [*factors, np.sqrt(madelung) * unit], electrons, e0)


@pytest.mark.collective
@pytest.mark.parametrize("method", ["rpa+sosex", "sc-mp2", "brpa"])
def test_against_the_real_code(method):
    gas = electron_gas(14, 3, 3, "kinetic" if method == "brpa" else "hf")
    found, expected = solve(gas, method, tol=1e-8), solve(in_standing_waves(gas), method, tol=1e-8)
    assert found.e_tot == pytest.approx(expected.e_tot, abs=14e-8)
    assert found.mo_energy == pytest.approx(expected.mo_energy, abs=1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((20, 1, 9), "nearest closed shells hold 14 and 38"),
        ((1, 1, 9), "nearest closed shells hold 2$"),
        ((14, 1, 1), "take 2 or more"),
        ((14, 0, 5), "rs must lie"),
        ((14, 1, 5, "pbe"), "unknown reference"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(InputError, match=message):
        electron_gas(*arguments)
