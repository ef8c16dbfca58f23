"""FCIDUMP files that give each spin its own integrals: in blocks, or indexed by spin orbitals."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from brpa_mpi.arrays import Array
from brpa_mpi.errors import InputError
from brpa_mpi.formats.fcidump_body import AGREEMENT, Body, Entries
from brpa_mpi.formats.fcidump_header import Header

# Bounds on `_imbalance`. Two spins that span one space differ by rounding alone, and those of
# an unrestricted active space by a few percent. Separate fragments come near 1.
_SAME_SPACE = 1e-5
_SIMILAR_SPACE = 0.1


@dataclass(frozen=True)
class SpinBlocks:
    """Each spin's integrals over `size` spatial orbitals."""

    size: int
    h: tuple[Entries, Entries]
    same: tuple[Entries, Entries]  # (up up|up up) and (down down|down down)
    mixed: Entries  # (up up|down down)

    def cores(self) -> list[Array]:
        return [h.matrix(h.indices[:, 0], h.indices[:, 1], self.size) for h in self.h]

    def restricted(self, real: bool) -> bool:
        """Whether both spins have the same integrals."""
        up, down = self.cores()
        if np.abs(up - down).max() > AGREEMENT * np.abs(up).max():
            return False
        blocks = [*self.same, self.mixed]
        keys = [block.keys(self.size, real) for block in blocks]
        known = np.unique(np.concatenate(keys))
        places = [np.searchsorted(known, key) for key in keys]
        table = np.zeros((3, len(known)))
        for row, place, block in zip(table, places, blocks, strict=True):
            row[place] = block.values
        misses = [np.ptp(table, axis=0)]
        misses += [table[0, at] - block.values for at, block in zip(places, blocks, strict=True)]
        return bool(np.abs(np.concatenate(misses)).max(initial=0) <= AGREEMENT * blocks[0].largest)


def separated_blocks(body: Body, header: Header) -> SpinBlocks | None:
    """Molpro's layout: lines of zeros end up-up, down-down, up-down, h up and h down."""
    block = np.cumsum(body.kind == 0)
    if not header.unrestricted:
        if block[body.kind == 4].max(initial=0) > 1:
            first = (body.kind == 0).argmax()
            raise body.error(first, "blocks are separated as for two spins, but IUHF is not 1")
        return None
    if block[body.kind >= 2].max(initial=0) < 2:
        return None
    expected = np.select([block < 3, block < 5], [4, 2], 0)
    misplaced = np.flatnonzero((body.kind >= 2) & (body.kind != expected))
    if misplaced.size or block[-1] < 4:
        raise body.error(
            misplaced[0] if misplaced.size else len(block) - 1,
            "a spin-blocked file must hold five blocks, each ended by a line of zeros",
        )
    _check_range(body, header.orbitals)
    h = body.one_electron(block == 3), body.one_electron(block == 4)
    same = body.two_electron(block == 0), body.two_electron(block == 1)
    return SpinBlocks(header.orbitals, h, same, body.two_electron(block == 2))


def spin_orbital_blocks(body: Body, header: Header) -> SpinBlocks | None:
    """The blocks of a file indexed by spin orbitals, or None if its orbitals are spatial."""
    size = header.orbitals
    if body.indices.max() >= size:  # Qiskit numbers the down orbitals from NORB + 1
        h, eri, down = body.one_electron(), body.two_electron(), np.arange(2 * size) >= size
        if _separates(down, _pairs(h, eri)):
            blocks = _split(h, eri, down)
            if all(map(len, [*blocks.h, blocks.mixed])):
                return blocks
        _check_range(body, size)
    h, eri = body.one_electron(), body.two_electron()
    orders = _spin_orders(size, _pairs(h, eri))
    if not orders and header.unrestricted:
        raise InputError(
            f"{body.path}: UHF or IUHF is set, but the file holds neither five spin blocks nor "
            "spin orbitals that separate into up and down; general spin orbitals are not supported"
        )
    if not orders or (header.electrons > size and not header.unrestricted):
        return None
    imbalance, down = min(((_imbalance(eri, down), down) for down in orders), key=lambda x: x[0])
    blocks = _split(h, eri, down)
    if header.unrestricted:
        return blocks
    if header.unrestricted is None and _unmarked_spins(body, blocks, imbalance, eri):
        return blocks
    return None


def _unmarked_spins(body: Body, blocks: SpinBlocks, imbalance: float, eri: Entries) -> bool:
    """Whether two sets of orbitals that never mix are two spins, and not two fragments."""
    if not len(blocks.mixed) or (imbalance > _SIMILAR_SPACE and any(map(len, blocks.same))):
        return False
    up, down = (np.linalg.eigvalsh(core) for core in blocks.cores())
    same_levels = np.abs(up - down).max() <= _SAME_SPACE * np.abs(up).max()
    if eri.densities_only():
        # A lattice in spin orbitals looks just like one with two equal bands.
        if not same_levels or (imbalance > _SAME_SPACE and any(map(len, blocks.same))):
            return False
    elif same_levels and imbalance <= _SAME_SPACE:
        return True
    raise InputError(
        f"{body.path}: the orbitals form two like sets that never mix. Add UHF=.TRUE. to the "
        "header if they are spin orbitals, or UHF=.FALSE. if they are spatial orbitals"
    )


def _check_range(body: Body, size: int) -> None:
    if (beyond := (body.indices >= size).any(axis=1)).any():
        raise body.error(beyond.argmax(), f"indices must be whole numbers from 0 to {size}")


def _pairs(h: Entries, eri: Entries) -> Array:
    """The pairs of orbitals that one electron passes between, and which so share a spin."""
    return np.concatenate([h.nonzero().indices, eri.nonzero().indices.reshape(-1, 2)])


def _separates(down: Array, pairs: Array) -> bool:
    return 2 * down.sum() == len(down) and np.array_equal(down[pairs[:, 0]], down[pairs[:, 1]])


def _spin_orders(size: int, pairs: Array) -> list[Array]:
    """Masks of the down orbitals that the integrals allow: alternating, blocked or any other."""
    links = coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=(size, size))
    count, group = connected_components(links, directed=False)
    place = np.arange(size)
    orders = [group != group[0]] if count <= 2 else [place % 2 == 1, place >= size // 2]
    return [down for down in orders if _separates(down, pairs)]


def _imbalance(eri: Entries, down: Array) -> float:
    """How much the potentials of the two sets differ, if each is filled: from 0 to about 1."""
    size = len(down)
    eri = eri.where(np.unique(eri.keys(size, real=True), return_index=True)[1])
    p, q, r, s = eri.indices.T
    first, second = r == s, (p == q) & ((r != s) | (p != r))
    targets = np.sort(np.r_[eri.indices[first, :2], eri.indices[second, 2:]]) @ [size, 1]
    _, target = np.unique(targets, return_inverse=True)
    values, sources = np.r_[eri.values[first], eri.values[second]], np.r_[r[first], p[second]]
    difference = np.bincount(target, np.where(down[sources], -values, values))
    total = np.linalg.norm(np.bincount(target, np.abs(values)))
    return float(np.linalg.norm(difference) / total) if total else 0.0


def _split(h: Entries, eri: Entries, down: Array) -> SpinBlocks:
    spatial = np.where(down, np.cumsum(down), np.cumsum(~down)) - 1

    def part(entries: Entries, *spins: bool) -> Entries:
        return entries.where((down[entries.indices] == np.repeat(spins, 2)).all(axis=1)).renumbered(
            spatial
        )

    down_first = down[eri.indices[:, :1]]
    eri = replace(eri, indices=np.where(down_first, np.roll(eri.indices, 2, axis=1), eri.indices))
    same = part(eri, False, False), part(eri, True, True)
    return SpinBlocks(len(down) // 2, (part(h, False), part(h, True)), same, part(eri, False, True))
