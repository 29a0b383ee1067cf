"""Peak memory of `sample` with observers and no stored draws, as the run lengthens."""

import numpy as np

import pdmpjax as pdmp
from benchmarks import common
from benchmarks.processes import apart, peak_bytes
from pdmpjax import observers


def peak_megabytes(events: int) -> float:
    watching = {
        "mean": observers.Mean(),
        "covariance": observers.Covariance(),
        "lags": observers.Autocorrelation(1.0),
        "batches": observers.BatchMeans(),
    }
    result = pdmp.sample(
        lambda x: -(x**2).sum() / 2 - x[0] ** 4,
        np.zeros(10),
        key=0,
        num_chains=1,
        observers=watching,
        keep_draws=False,
        stop=pdmp.Stop(events=events),
    )
    assert result.stats.events[0] == events
    return peak_bytes() / 1e6


def main() -> None:
    args = common.set_up(common.parser(__doc__))
    common.header("events", "peak resident MB")
    for events in (10**4,) if args.quick else (10**5, 10**6, 10**7):
        common.row(events, apart(3600, peak_megabytes, events))


if __name__ == "__main__":
    main()
