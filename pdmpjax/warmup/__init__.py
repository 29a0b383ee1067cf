"""From a start to tuned chains: the search, the schedule and the fits."""
