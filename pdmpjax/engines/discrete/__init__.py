"""Discrete unknowns, updated exactly between the adjusted engine's trajectories."""
