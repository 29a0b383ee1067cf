"""Runs any engine from the host: chains, devices, stopping and progress."""
