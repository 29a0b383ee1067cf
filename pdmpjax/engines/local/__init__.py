"""Thinning for local processes, at a cost per event that does not grow with d."""
