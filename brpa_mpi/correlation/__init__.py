"""Correlation energies and sigma for given orbitals."""
