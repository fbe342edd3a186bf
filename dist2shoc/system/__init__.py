"""A state with its equation and clock; its ground state, and its health."""
