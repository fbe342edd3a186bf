"""The numpy, cpu and cuda back ends. Only this package uses CuPy or a C compiler."""
