"""FCIDUMP files: lines of `value i j k l`, with (ij|kl) in chemists' order."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from brpa_mpi.arrays import Array
from brpa_mpi.errors import InputError
from brpa_mpi.formats.fcidump_body import AGREEMENT, Body, Entries
from brpa_mpi.formats.fcidump_complex import judge_orbitals
from brpa_mpi.formats.fcidump_header import Header, Momenta, read_header
from brpa_mpi.formats.fcidump_rotation import in_real_orbitals
from brpa_mpi.formats.fcidump_spins import SpinBlocks, separated_blocks, spin_orbital_blocks
from brpa_mpi.formats.text import read_text
from brpa_mpi.hamiltonian.base import Hamiltonian, electron_counts
from brpa_mpi.hamiltonian.factorised import (
    FactorisedHamiltonian,
    decompose,
    integral_threshold,
    pair_index,
    unpack,
)
from brpa_mpi.hamiltonian.grid import GridHamiltonian

_MOST_BYTES = 4e9
MOST_PAIRS = 20_100  # 200 orbitals; the matrix of all integrals is then 3.2 GB


@dataclass(frozen=True)
class Reading:
    hamiltonian: Hamiltonian
    # Each way in which the file is more than a list of integrals over real spatial orbitals or
    # spin blocks. They enter the identity of a job, so their wording must stay.
    conversions: tuple[str, ...]
    notes: tuple[str, ...]  # for the log


def read_fcidump(path: Path, tol: float, charge: int = 0, spin: int | None = None) -> Hamiltonian:
    """`charge` and `spin` change the file's electrons. `tol` sets the factorisation's accuracy."""
    return interpret_fcidump(path, tol, charge, spin).hamiltonian


def interpret_fcidump(path: Path, tol: float, charge: int = 0, spin: int | None = None) -> Reading:
    """As `read_fcidump`, with an account of how the file was read."""
    text = read_text(path, _MOST_BYTES)
    header = read_header(path, text, own_state=not charge and spin is None)
    try:
        file_spin = None if charge else header.spin
        nelec = electron_counts(header.electrons - charge, file_spin if spin is None else spin)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    body = Body(path, text, header.body_start, 2 * header.orbitals)
    blocks = separated_blocks(body, header)
    builder = _Builder(path, nelec, body.core_energy(), integral_threshold(tol, sum(nelec)))
    builder.add_core_energy(header)
    if blocks:
        hamiltonian = builder.unrestricted(blocks, header.momenta)
    elif blocks := spin_orbital_blocks(body, header):
        hamiltonian = builder.from_spin_orbitals(blocks, header.momenta)
    else:
        h = body.one_electron()
        core = h.matrix(h.indices[:, 0], h.indices[:, 1], header.orbitals)
        hamiltonian = builder.restricted(core, body.two_electron(), header.momenta)
    notes = [f"FCIDUMP: {note}" for note in (*builder.conversions, *builder.doubts, *header.notes)]
    return Reading(hamiltonian, tuple(builder.conversions), tuple(notes))


@dataclass
class _Builder:
    """Makes the Hamiltonian, and records the conversions that it took."""

    path: Path
    nelec: tuple[int, int]
    e0: float
    threshold: float
    conversions: list[str] = field(default_factory=list)
    doubts: set[str] = field(default_factory=set)

    def add_core_energy(self, header: Header) -> None:
        if header.core_energy and not self.e0:
            self.e0 = header.core_energy
            self.conversions.append("core energy taken from the header")
        elif header.core_energy and abs(header.core_energy / self.e0 - 1) > AGREEMENT:
            raise InputError(f"{self.path}: ECORE differs from the core energy among the integrals")

    def restricted(self, h: Array, eri: Entries, momenta: Momenta | None) -> Hamiltonian:
        size = len(h)
        if eri.densities_only():
            eri = eri.nonzero()
            v = eri.matrix(eri.indices[:, 0], eri.indices[:, 2], size)
            return GridHamiltonian(h, v, self.nelec, self.e0)
        if size * (size + 1) // 2 > MOST_PAIRS:
            raise InputError(
                f"{self.path}: {size} orbitals, but the limit is 200 unless all integrals are "
                "of the form (ii|jj)"
            )
        if evidence := self._complex_because(h, eri, momenta):
            rotated = in_real_orbitals(h, eri)
            if rotated is None:
                raise self._refusal(evidence, "they form no conjugate pairs that make H real")
            h, integrals = rotated
            self.conversions.append("complex orbitals rotated to real ones")
        else:
            integrals = _pair_matrix(eri, size)
        rows, signs = decompose(integrals, self.threshold)
        return FactorisedHamiltonian(h, unpack(rows, size), self.nelec, self.e0, signs)

    def from_spin_orbitals(self, blocks: SpinBlocks, momenta: Momenta | None) -> Hamiltonian:
        self.conversions.append("indices read as spin orbitals")
        if max(self.nelec) > blocks.size:
            raise InputError(f"{self.path}: too many electrons for {2 * blocks.size} spin orbitals")
        h, eri = blocks.cores()[0], blocks.same[0]
        momenta = momenta if momenta and len(momenta.values) == blocks.size else None
        if blocks.restricted(real=not judge_orbitals(h, eri, momenta).complex_because):
            return self.restricted(h, eri, momenta)
        return self.unrestricted(blocks, momenta)

    def unrestricted(self, blocks: SpinBlocks, momenta: Momenta | None) -> Hamiltonian:
        size = blocks.size
        if size * (size + 1) > MOST_PAIRS:
            raise InputError(f"{self.path}: an unrestricted FCIDUMP may have up to 141 orbitals")
        cores = blocks.cores()
        for h, eri in zip(cores, blocks.same, strict=True):
            # A Hubbard model may list no integrals between equal spins.
            if evidence := self._complex_because(h, eri if len(eri) else blocks.mixed, momenta):
                raise self._refusal(evidence, "each spin has its own integrals")
        up, down = (_pair_matrix(eri, size) for eri in blocks.same)
        mixed = _pair_matrix(blocks.mixed, size, symmetric=False)
        rows, signs = decompose(np.block([[up, mixed], [mixed.T, down]]), self.threshold)
        b = [unpack(half, size) for half in np.hsplit(rows, 2)]
        return FactorisedHamiltonian(cores, b, self.nelec, self.e0, signs)

    def _complex_because(self, h: Array, eri: Entries, momenta: Momenta | None) -> str | None:
        verdict = judge_orbitals(h, eri, momenta)
        if not verdict.certain:
            self.doubts.add(
                "orbitals taken as real, so that (ij|ij) = (ij|ji), though complex ones fit too"
            )
        return verdict.complex_because

    def _refusal(self, evidence: str, obstacle: str) -> InputError:
        return InputError(
            f"{self.path}: {evidence}, which means complex orbitals (fourfold symmetry) or "
            f"physicists' order. Such orbitals are not supported here, since {obstacle}. Write "
            "the file in real orbitals and chemists' order, with i >= j and k >= l"
        )


def _pair_matrix(eri: Entries, size: int, symmetric: bool = True) -> Array:
    p, q, r, s = eri.indices.T
    return eri.matrix(pair_index(p, q), pair_index(r, s), size * (size + 1) // 2, symmetric)
