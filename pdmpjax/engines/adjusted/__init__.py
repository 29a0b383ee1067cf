"""Zig-Zag by splitting, made exact by a Metropolis correction."""
