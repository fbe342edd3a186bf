"""The numpy back end: written apart from the C and close to the paper's equations, to test cpu and cuda against."""
