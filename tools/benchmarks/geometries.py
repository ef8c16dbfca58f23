"""Hydrogen insulators that lie on no lattice, so that their V is dense. Positions are in bohr."""

import math

import numpy as np

from brpa_mpi.arrays import Array

SHORT_BOND, LONG_BOND = 1.6, 2.2  # of the chain
MOLECULE, SPACING = 1.4, 5.0  # the bond of H2, and the distance between neighbouring molecules
SHAKE = 0.04  # the standard deviation of each coordinate


def shaken_chain(sites: int, seed: int = 0) -> Array:
    """Short and long bonds in turn, with short ones at the ends if `sites` is even."""
    bonds = np.resize([SHORT_BOND, LONG_BOND], sites - 1)
    line = np.outer(np.append(0, bonds.cumsum()), [1, 0, 0])
    return line + SHAKE * np.random.default_rng(seed).normal(size=(sites, 3))


def shaken_sheet(sites: int, seed: int = 0) -> Array:
    """A disc of randomly turned H2 molecules, cut from a square grid."""
    return _molecules(sites, 2, np.random.default_rng(seed))


def shaken_cluster(sites: int, seed: int = 0) -> Array:
    """A ball of randomly turned H2 molecules, cut from a cubic grid."""
    return _molecules(sites, 3, np.random.default_rng(seed))


def _molecules(sites: int, dimensions: int, rng: np.random.Generator) -> Array:
    count = math.ceil(sites / 2)
    reach = math.ceil(count ** (1 / dimensions))
    grid = np.indices((2 * reach + 1,) * dimensions).reshape(dimensions, -1).T - reach
    nearest = grid[np.argsort((grid**2).sum(axis=1), kind="stable")[:count]]
    centres = SPACING * np.pad(nearest, ((0, 0), (0, 3 - dimensions)))
    bonds = rng.normal(size=(count, 3))
    bonds *= MOLECULE / np.linalg.norm(bonds, axis=1, keepdims=True)
    positions = np.stack([centres - bonds / 2, centres + bonds / 2], axis=1).reshape(-1, 3)
    return positions[:sites] + SHAKE * rng.normal(size=(sites, 3))
