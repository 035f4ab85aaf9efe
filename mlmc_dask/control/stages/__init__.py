"""The stages of a run, one in each file."""

from __future__ import annotations

from ..plan import Stage
from .compare_levels import CompareLevels
from .find_modes import FindModes
from .find_regions import FindRegions
from .fit import FitProposal
from .learn_errors import LearnErrors
from .sample import Sample
from .warm_up import WarmUp
from .weigh_levels import WeighLevels

# Those that follow the check. Each says itself whether a run needs it.
ORDER: list[type[Stage]] = [
    FindRegions,
    FindModes,
    FitProposal,
    LearnErrors,
    WeighLevels,
    CompareLevels,
    WarmUp,
    Sample,
]
