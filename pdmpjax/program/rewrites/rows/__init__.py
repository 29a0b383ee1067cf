"""Rewrites of sums over rows of data."""
