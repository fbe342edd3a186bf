"""Formulas that users write: parsing, exact derivatives, and the building blocks that they can call."""
