"""Checks on a run: ESS, R-hat, walls and jumps, and the warnings that they give."""
