"""Densities that global moves draw from."""
