"""All problems, by name."""

from . import easy, hierarchies, modes, parameters, rare_events, shapes

PROBLEMS = {
    problem.name: problem
    for module in (easy, modes, shapes, parameters, hierarchies, rare_events)
    for problem in module.PROBLEMS
}
