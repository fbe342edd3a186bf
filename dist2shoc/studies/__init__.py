"""The paper's tables, benchmarks, and the scaling and compactness studies."""
