"""All problems, by name."""

from . import (
    easy,
    gradients,
    hierarchies,
    learnt,
    likelihoods,
    modes,
    parameters,
    rare_events,
    shapes,
    unseen,
)

PROBLEMS = {
    problem.name: problem
    for module in (
        easy,
        modes,
        shapes,
        parameters,
        hierarchies,
        rare_events,
        gradients,
        learnt,
        likelihoods,
        unseen,
    )
    for problem in module.PROBLEMS
}
