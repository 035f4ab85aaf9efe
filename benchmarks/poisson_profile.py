"""The profile of a multilevel Poisson run, and what it leaves to gain."""

from peers.poisson_runs import Setting, warm_up
from peers.profile import profiled
from systems.tables import table
from threadpoolctl import threadpool_limits

SETTING = Setting((1, 8), gradient=True)
FINEST_SAMPLES = 1000


def main() -> None:
    warm_up()
    with profiled() as counts:
        result, seconds = SETTING.run([1, 1, FINEST_SAMPLES], seed=1)
    each = 1e6 * seconds / int(result.terms["evaluations"][0])
    shares = [(part, count / counts.total()) for part, count in counts.most_common()]
    table(
        ["Part", "Share", "CPU µs for each solve on level 0"],
        [[part, f"{share:.0%}", f"{share * each:.1f}"] for part, share in [*shares, ("All", 1)]],
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
