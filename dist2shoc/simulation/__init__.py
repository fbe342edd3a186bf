"""The public classes, and a run from its start to its end or a clean stop."""
