"""Rounds of simulating and fitting, within a budget and a time limit."""
