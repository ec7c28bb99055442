"""Whole-data fits that serve any data set under any prior."""
