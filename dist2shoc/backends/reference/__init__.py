"""The numpy back end: written apart from the C, close to the paper's equations, as the oracle for both."""
