"""Ensembles of small networks, and the densities and chances that they set."""
