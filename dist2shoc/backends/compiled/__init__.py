"""What the cpu and cuda back ends share: the C source for one point, and the structs that call it."""
