"""Traced functions as graphs that can be compared, analysed and interpreted."""
