"""The model: psi on this rank, with the Hamiltonian that acts on it, and the search for its ground state."""
