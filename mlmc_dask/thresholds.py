"""The statistical thresholds of a run, each with its reason.

A level is *mixed* when none of its chains is stuck and its R-hat is within `MIXED_R_HAT`. Only
then does its error bar hold. Before that, warm-up asks for less: that the chains have *settled*,
so that their burn-in is over.
"""

from __future__ import annotations

from typing import NamedTuple

# --- Priors

VAGUE_LOG_SPREAD = 100  # of a logarithm. Chains mix under gamma(0.01), at 81, but stick at 163.

# --- Mixed

MIXED_R_HAT = 1.05  # the usual limit; the 1.01 of Vehtari et al. (2021) needs 400 effective draws
HOPELESS_EXCESS = 0.25  # of R-hat over its limit: the spread seen then says nothing of the error
STEPS_TO_DESPAIR = 64  # shorter chains reach such values by chance
EXPECTED_MOVES_IF_STUCK = 15  # a chain that lacks them all was unlucky once in e^15
NEARLY_ALWAYS = 0.8  # acceptance at which a fine chain remembers little but what its offers do
THIN = 0.1  # spread of the draws across a direction, in standard deviations of the parameters
EXCESS_IF_THIN = 0.15  # of R-hat over its limit there, which chance does not reach
RARE_MOVES = 0.05  # acceptance below which the other chains excuse no chain that never moved

# --- Settled


class RHatLimits(NamedTuple):
    typical: float  # for the mean over the parameters and the log density
    worst: float  # for the largest, which chance raises where there are many


SETTLED = RHatLimits(1.05, 1.15)
SETTLED_WITH_FEEDERS = RHatLimits(1.1, 1.3)  # such chains start from settled coarse ones
ROUGHLY_SETTLED = RHatLimits(1.15, 1.6)  # enough to choose the points of a survey
FAR_APART = 1.4  # R-hat of chains that each look settled, but in places of their own
FROZEN = 10.0  # the density's width in a thin direction, over the spread of the draws
AUTOCORRELATION_TIMES_TO_JUDGE = 24  # for each chain: four such then give R-hat about 100 draws
TRAPPED = (
    10.0  # log density, and log mass, by which a chain is below the best in a mode of no weight
)
FORGOTTEN = 0.02  # chance that a fine chain has accepted no offer by the end of its burn-in
NEARLY_GAUSSIAN = 0.25  # root mean square of the log density about a quadratic
WORTH_A_REFIT = 0.25  # gain in mean log density, by which jumps are accepted a good deal more often

# --- Levels that fit each other

RARE_FAILURES = 0.001  # of a coarse level's solves, as on Hamiltonian paths that diverge
HEAVY_TAIL = 0.6  # weights have no variance from an index of 0.5; the rest allows for noise
POOR_ACCEPTANCE = 0.15  # a fine chain then needs over a dozen solves for each effective draw
LIGHT_CORNER = 0.05  # of an equal share of the weight: few samples then carry that corner
SMALL_SHIFT = 1.5  # noise widths by which a new error model may move and still be in its place
WORTH_A_TREND = 0.8  # factor on a coarse model's error, against a constant shift
WORTH_KERNELS = 0.6  # the same against a plane, since they slow every step down
WORTH_AN_ERROR_MODEL = 400  # fine samples that the correction needs: trying one takes about 70

# --- Error bars that can be believed

SKEWED = 0.2  # of an estimate: Cochran's rule for a normal interval, about 25 rare events
SLIGHTLY_SKEWED = 0.03  # the hint that a short run gives of long, rare excursions
AMPLE_EFFECTIVE_SAMPLES = 1500  # with which such excursions have been seen
AMPLE_ON_PATHS = 3000  # which cross the bulk in a step, but need many to get far into a tail
SHORT_RUN = 50_000  # samples on the coarsest level, which bounds what that doubt may cost
MOST_CONSTANT_SAMPLES = 100_000  # taken of a QoI that never varies, however small the tolerance
MOST_CONSTANT_FINE_SAMPLES = 5000  # the same on finer levels, whose solves are dear
# Standard deviations of a sample that a short run may well have missed. A coupled correction goes
# as the square of the distance between two states, and the variance's as its fourth power.
RARE_CORRECTION = 7.0
RARE_SQUARE = 12.0
LEAST_EFFECTIVE_DRAWS = 100  # of the finest level: a quartile is then known to a seventh of a width
DRAWS_OVER_A_LEAK = 300  # where the level below is too narrow in the outermost hundredth
VISITS_TO_A_MODE = 15  # that are expected of a light one, so that it is not missed by chance

# --- Giving up on a tolerance

UNMIXED_ROUNDS = 6  # the chains have then grown some fifty times without an error bar
DOUBTING_ROUNDS = 8  # after the tolerance was met; each at least doubles a term
PATIENCE_WITH_A_LEVEL = 1000  # samples, for which a quick chain alone would have mixed
FRUITLESS_GROWTH = 256  # in cost, which should cut the error 16 times, and did not halve it

# --- Searching for modes

LEAST_CLIMBS = 12  # which miss a basin with a third of the starts once in a hundred runs
LEAST_FRUGAL_CLIMBS = 8  # where solves are dear: once in 25 runs, if no start were chosen well
CLIMBS_PER_MODE = 6  # more, for each further mode: many small basins suggest yet others
NEGLIGIBLE_MODE = 14.0  # in log mass below the heaviest, which is about one part in a million

# --- Keeping or skipping a level

TAIL_DEPTH = 4.0  # plus the root of the dimension: the fall in log density that one in 1,000 reach
SLIGHT_LEAK = 0.5  # from which on the places where it was found are looked at more closely
ALIKE = 0.9  # acceptance below which they are in any case
SOUND_LEAK = 1.5  # log of fine over coarse density in those tails, up to which offers reach them
MENDABLE_LEAK = 2.5  # up to which a fine chain's own steps do, at less cost than going alone
SHALLOWER = 0.6  # a fine level's fall over the coarse one's, below which it may have a mode there
GOOD_ACCEPTANCE = 0.5  # above it an error model seldom repays its solves
FAIR_ACCEPTANCE = 0.25  # below it a quick chain does better alone
LEAST_ACCEPTANCE = 0.05  # below it even a slow one does
CLEARLY_LOWER = 0.7  # of two acceptances that a dozen draws have estimated
WORTH_SKIPPING = 0.7  # of the foreseen cost, which is rough
SAMPLES_TO_JUDGE_A_LEVEL = 400  # of its correction, whose variance is then known to a half or so
WORTH_BEGINNING_AGAIN = 2.0  # cost still to come, over that of the finest level alone
WORTH_SAVING_SECONDS = 5.0  # below it, timings of cheap models would decide by chance
NOTICEABLE_ERROR = 0.1  # noise widths of a coarse model's error, below which it is not the fault
QUICK_CHAIN = 25.0  # autocorrelation time
FEW_PARAMETERS = 10  # for which the mixture makes a chain quick, given time to fit it

# --- Learning a level

LEARNT_ENOUGH = 0.5  # share of the least fine samples, with which the correction would then do
CONVINCING = 0.95  # acceptance in one round; a lower one must be seen in three
PROGRESS = 0.6  # factor by which twice the solves must cut those that the correction needs
UNVOUCHED = 0.02  # share of the chains' draws that may be further from a solve than was tested
TOLERABLE_BIAS = 0.5  # of the tolerance, from a part of the learnt level that no fine sample met
VISITS_TO_A_FAULT = 10  # that are expected of the fine samples, for the correction to undo it
MOST_RESTARTS = 3  # of sampling, to learn on; each must promise twice the saving of the last
MOST_LEARNT_PARAMETERS = 100  # a quadratic in more has over 5,000 terms
MOST_LEARNT_MODES = 8
