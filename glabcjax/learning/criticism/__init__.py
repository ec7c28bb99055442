"""Holding data against what was learnt: single values, and whole models."""
