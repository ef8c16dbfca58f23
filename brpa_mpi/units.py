"""Conversions to atomic units (CODATA 2018)."""

ANGSTROM = 1 / 0.529177210903  # bohr
EV = 1 / 27.211386245988  # hartree
KCAL_PER_MOL = 1 / 627.5094740631  # hartree

LENGTHS = {"angstrom": ANGSTROM, "ang": ANGSTROM, "a": ANGSTROM, "å": ANGSTROM, "bohr": 1.0}
LENGTHS |= {"nm": 10 * ANGSTROM, "pm": ANGSTROM / 100, "au": 1.0}
ENERGIES = {"hartree": 1.0, "ha": 1.0, "eh": 1.0, "au": 1.0, "ry": 0.5, "ev": EV, "mev": EV / 1000}
ENERGIES |= {"kcal/mol": KCAL_PER_MOL, "kj/mol": 1 / 2625.4996394799}
