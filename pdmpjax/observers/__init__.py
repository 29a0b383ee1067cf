"""Values for `observers=`: statistics kept up while a process runs."""

from pdmpjax.observers.moments import Covariance, Expectation, Mean, Observer
from pdmpjax.observers.serial import Autocorrelation, BatchMeans

__all__ = [
    "Autocorrelation",
    "BatchMeans",
    "Covariance",
    "Expectation",
    "Mean",
    "Observer",
]
