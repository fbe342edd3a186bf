"""Index boxes on a grid, and the schemes that approximate the Laplacian."""
