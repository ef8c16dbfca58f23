"""Grid and factorised Hamiltonians, and their interaction kernels."""
