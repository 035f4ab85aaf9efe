"""The checkpoint's format, spelt out: every stored record, and every name in it.

Stored names never change. To rename an attribute, write its entry as `stored_name=attribute`. To
add a field, give it a default in its class, which older stores then get. Anything else needs a new
`FORMAT` and a migration.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..control.inquiry import Round
from ..control.pilot import Pilot
from ..control.plan import Family, Plan
from ..control.record import Record
from ..control.stages.audit_level import AuditLevel
from ..control.stages.check import Check
from ..control.stages.compare_levels import CompareLevels
from ..control.stages.diagnose import Diagnose
from ..control.stages.find_modes import FindModes
from ..control.stages.find_regions import FindRegions
from ..control.stages.fit import FitProposal
from ..control.stages.learn_again import LearnAgain
from ..control.stages.learn_errors import LearnErrors
from ..control.stages.learn_level import ConfirmLevel, LearnLevel
from ..control.stages.reach_tails import ReachTails
from ..control.stages.sample import Sample
from ..control.stages.warm_up import WarmUp
from ..control.stages.weigh_levels import WeighLevels
from ..control.surrogate.regions import Region
from ..control.surrogate.solves import Solves
from ..estimators.collector import Collector, Totals
from ..estimators.second_moments import SecondMoments
from ..estimators.trace import Trace
from ..levels.gaussian import Gaussian
from ..levels.labels import Labels
from ..levels.learnt.ceiling import Ceiling
from ..levels.learnt.emulator import Emulator, Inputs, Patch
from ..levels.learnt.failures import Failures
from ..levels.learnt.regression import Kernels, Regression, Ridges
from ..levels.likelihoods.autoregressive import Persistent
from ..levels.likelihoods.family import Normal
from ..levels.likelihoods.gaussian_noise import GaussianNoise
from ..levels.likelihoods.log_normal import LogNormal
from ..levels.likelihoods.measured import Group, Measured, Moving
from ..levels.likelihoods.measurements import Measurements
from ..levels.likelihoods.poisson import Poisson
from ..levels.likelihoods.reading import Observed
from ..levels.likelihoods.scale_grid import ScaleGrid
from ..levels.likelihoods.student import StudentT
from ..levels.model import Meter
from ..levels.questions import Answer
from ..levels.support import Support
from ..levels.traits import Traits
from ..mcmc.chain import Chain
from ..mcmc.choices import Choices, OwnSteps
from ..mcmc.mixture import Mixture
from ..mcmc.search.climb import Mode
from ..mcmc.steps import State
from ..mcmc.tally import Moments, Tally

FORMAT = 2


@dataclass(frozen=True)
class Entry:
    kind: type
    attributes: dict[str, str]  # by stored name


def _entry(kind: type, names: str = "") -> Entry:
    pairs = [name.partition("=") for name in names.split()]
    return Entry(kind, {stored: attribute or stored for stored, _, attribute in pairs})


SCHEMA = {
    # The part "record"
    "record": _entry(
        Record,
        """measurements
        asked choices versions level_names=names meters run_id status seconds qoi_labels=labels
        parameter_names=parameters collectors draw_counts=draws trace shortfalls caveats
        remarks diagnoses data_size layouts evidence prior_marginals""",
    ),
    "choices": _entry(
        Choices,
        """predictions_every
        seed coupling estimator subsampling thin burn_in chains coarse_chains costs dimensions
        priors gaussian_priors qoi_size qoi_is_theta batches proposal_fit=fitted error_model
        corners log_masses qoi_origin skipped support mixture memory own_steps
        step_evaluations acceptances emulator error_trends exchanges""",
    ),
    "meter": _entry(
        Meter, "evaluations seconds nans errors cold_evaluations cold_seconds first_error"
    ),
    "mixture": _entry(Mixture, "weights means roots modes rough learnt"),
    "own_steps": _entry(OwnSteps, "every support mixture proposal_fit=fitted tuning"),
    "emulator": _entry(Emulator, "inputs patches extremes"),
    "emulator_inputs": _entry(Inputs, "support logarithms decades"),
    "patch": _entry(Patch, "outputs qoi failures shape top logarithmic ceiling"),
    "ceiling": _entry(Ceiling, "radii heights"),
    "regression": _entry(
        Regression, "centre metric nodes intercept slopes parts basis offset ridges"
    ),
    "ridges": _entry(Ridges, "kind nodes forms weights directions"),
    "kernels": _entry(Kernels, "kind length weights"),
    "failures": _entry(Failures, "nodes coefficients"),
    "measurements": _entry(Measurements, "observed likelihood unknown_series"),
    "observed": _entry(Observed, "labels positions values"),
    "gaussian_noise": _entry(GaussianNoise, "outline"),
    "measured": _entry(Measured, "groups"),
    "moving_outline": _entry(Moving, "mean root likelihood"),
    "data_group": _entry(Group, "positions data family scale"),
    "scale_grid": _entry(ScaleGrid, "scales log_weights log_edges median"),
    "normal": _entry(Normal),
    "student_t": _entry(StudentT, "freedom"),
    "log_normal": _entry(LogNormal),
    "poisson": _entry(Poisson),
    "ar1": _entry(Persistent, "correlations"),
    "second_moments": _entry(SecondMoments, "origin most steps_each filled sums"),
    "labels": _entry(Labels, "shape dims coords attrs name"),
    "gaussian": _entry(Gaussian, "mean root"),
    "collector": _entry(
        Collector,
        """levels chains most_batches cycle batch_size batch_means=means end_states totals ahead
        tails second_moments""",
    ),
    "totals": _entry(Totals, "moves moments expected_rejections log_weights missed_squares"),
    "moments": _entry(Moments, "count mean squares"),
    "tally": _entry(
        Tally,
        """values coarse_values repeats moments moves expected_rejections last draws log_weights
        near_misses missed_squares between""",
    ),
    "trace": _entry(
        Trace,
        """older recent worker_seconds model_seconds burn_in_seconds jobs level_changes
        lost_workers""",
    ),
    # The part "plan"
    "plan": _entry(
        Plan,
        """stages rounds checked traits probes starts fine_starts families spent streams modes
        leads learning""",
    ),
    "round": _entry(Round, "digest answers"),
    "answer": _entry(
        Answer, "log_densities predictions qoi labels traits prior_draws gradients findings"
    ),
    "traits": _entry(
        Traits,
        """plain_noise measurements
        kind dimension parameters prior gaussian_prior noise has_qoi has_gradient batched
        digests support layout marginals""",
    ),
    "support": _entry(Support, "low high periodic turn outline gaussian"),
    "family": _entry(Family, "level chains target autocorrelation_time"),
    "chain": _entry(
        Chain,
        """level path start burn_in feeders state step due turn tuning tallies offer_at offer
        known""",
    ),
    "state": _entry(State, "theta log_density qoi coarse fine_part predictions"),
    "pilot": _entry(Pilot, "level scouting rounds rounds_apart discarded refits"),
    "check": _entry(Check),
    "mode": _entry(Mode, "fit log_density start log_mass trusted qoi"),
    "find_regions": _entry(FindRegions, "again"),
    "learn_level": _entry(
        LearnLevel, "solves regions with_qoi history sound_rounds returns restarts"
    ),
    "learn_again": _entry(LearnAgain, "learning suspects"),
    "audit_level": _entry(AuditLevel, "sampling"),
    "confirm_level": _entry(ConfirmLevel, "scouts learning acceptance"),
    "solves": _entry(Solves, "thetas log_densities predictions designed qoi_rows qois known"),
    "region": _entry(Region, "shape typical cold hot"),
    "find_modes": _entry(FindModes, "again"),
    "compare_levels": _entry(CompareLevels, "scouts uncorrected"),
    "diagnose": _entry(Diagnose),
    "fit_proposal": _entry(FitProposal),
    "learn_errors": _entry(
        LearnErrors, "points repeats scouts thetas predictions near needed cheap_points"
    ),
    "weigh_levels": _entry(WeighLevels, "scouts"),
    "reach_tails": _entry(ReachTails, "pilot reached"),
    "warm_up": _entry(WarmUp, "pilots thaws"),
    "sample": _entry(Sample, "history unmixed_rounds doubting_rounds first_goal"),
}
TAGS = {entry.kind: tag for tag, entry in SCHEMA.items()}


def build(tag: str, fields: dict[str, Any]) -> Any:
    entry = SCHEMA[tag]
    if tag == "tally":
        fields = fields | {"draws": [_padded(draw, 6) for draw in fields["draws"]]}
    if tag == "chain" and fields["known"]:
        fields = fields | {"known": _padded(fields["known"], 4)}
    return entry.kind(**{entry.attributes[name]: value for name, value in fields.items()})


def _padded(entries: tuple[Any, ...], length: int) -> tuple[Any, ...]:
    """Older stores lack the last entries of these tuples."""
    return (*entries, *[None] * (length - len(entries)))


def fields_of(value: Any) -> dict[str, Any]:
    attributes = SCHEMA[TAGS[type(value)]].attributes
    return {name: getattr(value, attribute) for name, attribute in attributes.items()}
