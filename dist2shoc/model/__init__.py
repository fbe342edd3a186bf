"""The problem as plain data: grid, equation, formulas, the case."""
