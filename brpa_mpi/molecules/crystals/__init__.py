"""Crystals through PySCF: cells, periodic mean fields, and their density-fitted integrals."""
