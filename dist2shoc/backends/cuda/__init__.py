"""The cuda back end: CuPy arrays, two streams, and halos straight from device memory."""
