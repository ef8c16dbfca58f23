"""Model Hamiltonians: geometry in, Hamiltonian out."""
