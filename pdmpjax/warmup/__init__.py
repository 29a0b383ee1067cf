"""From a start to tuned chains: the search, the windows, and the choice of engine."""
