"""What the cpu and cuda back ends share: the arithmetic at a point, and the calls that reach it."""
