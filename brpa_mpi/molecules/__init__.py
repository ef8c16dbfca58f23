"""All that knows PySCF: bases, the mean field, integrals, and the FCI and BCCD solvers."""
