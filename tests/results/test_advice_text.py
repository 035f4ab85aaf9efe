from math import nan

import pytest

from mlmc_dask.results.advice import Advice

MEANS = "corrections' means fall by a factor of 2"
VARIANCES = "corrections' variances fall by a factor of 4"
COST = "the cost grows by a factor of 8"


@pytest.mark.parametrize(
    ("rates", "clauses"),
    [
        ((1, 2, 3), [MEANS, VARIANCES, COST]),
        ((nan, 2, 3), [VARIANCES, COST]),
        ((nan, nan, 3), [COST]),
    ],
)
def test_each_rate_reads_whole_where_those_before_it_are_unknown(rates, clauses):
    advice = Advice(*rates, bias=nan, gain=nan, remarks=())
    assert str(advice) == f"From level to level, {', '.join(clauses)}."
