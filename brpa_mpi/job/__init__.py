"""From the settings of a job to a calculation: its keys, its Hamiltonian, its plan and its run."""
