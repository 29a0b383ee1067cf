"""Exact event times by concave-convex adaptive thinning."""
