"""What several kernels are built from."""
