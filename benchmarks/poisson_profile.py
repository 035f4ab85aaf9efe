"""The profile of the Poisson run with nothing set but a tolerance."""

from mlmc_dask_models import poisson
from peers.measure import timed_sample
from peers.poisson_runs import warm_up
from peers.profile import profiled
from poisson_commit import TOLERANCE
from systems.tables import table
from threadpoolctl import threadpool_limits


def main() -> None:
    warm_up()
    with profiled() as counts:
        result, seconds = timed_sample(poisson.levels(), relative_tolerance=TOLERANCE, seed=1)
    each = 1e6 * seconds / int(result.terms["evaluations"][0])
    shares = [(part, count / counts.total()) for part, count in counts.most_common()]
    table(
        ["Part", "Share", "CPU µs for each solve on level 0"],
        [[part, f"{share:.0%}", f"{share * each:.1f}"] for part, share in [*shares, ("All", 1)]],
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
