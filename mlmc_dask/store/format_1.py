"""Reading a checkpoint of format 1, by turning each of its records into those of format 2."""

from __future__ import annotations

from typing import Any

from .schema import build

Fields = dict[str, Any]

_UNCHANGED = {"Answer", "Chain", "Gaussian", "Labels", "Meter", "Moments", "State", "Tally"}
_UNCHANGED |= {"Totals", "Trace", "Traits"}


def upgraded(tag: str, fields: Fields) -> Any:
    """Called from the innermost record outwards. Rules and families wait for their owners."""
    if tag in _UNCHANGED:
        return build(tag.lower(), fields)
    whole = {"Collector": _collector, "Record": _record, "Plan": _plan}
    return fields if tag in ("Rules", "Family") else whole[tag](fields)


def _taken(old: Fields, names: str, **renamed: str) -> Fields:
    return {name: old[name] for name in names.split()} | {k: old[v] for k, v in renamed.items()}


def _collector(old: Fields) -> Any:
    kept = "chains most_batches cycle batch_size totals ahead tails"
    fields = _taken(old, kept, batch_means="means", end_states="marks")
    levels = list(range(old["level"] + 1 - old["terms"], old["level"] + 1))
    return build("collector", fields | {"levels": levels})


def _record(old: Fields) -> Any:
    settings = old["settings"]
    chosen = {"seed", "chains", "coarse_chains", "subsampling", "burn_in", "costs"}
    asked = {name: value for name, value in settings.items() if name != "given"}
    asked |= dict.fromkeys(chosen - set(settings["given"]))
    fields = _taken(
        old,
        "versions meters status seconds collectors trace shortfalls caveats",
        level_names="names",
        qoi_labels="labels",
        parameter_names="parameters",
        draw_counts="draws",
    )
    return build("record", fields | {"asked": asked, "choices": _choices(old["rules"], settings)})


def _choices(rules: Fields, settings: Fields) -> Any:
    levels = len(rules["thin"])
    estimator = "subchains" if rules["coupling"] == "mlda" else "telescoping"
    if rules["corners"] is not None:
        estimator = "monte-carlo" if rules["forward"] else "multi-index"
    fields = _taken(
        rules,
        "seed coupling thin dimensions priors gaussian_priors qoi_size qoi_is_theta batches "
        "qoi_origin",
        proposal_fit="prepared",
        log_masses="offsets",
    )
    fields |= {
        "estimator": estimator,
        "subsampling": [rate or 0 for rate in settings["subsampling"] or [0] * (levels - 1)],
        "burn_in": list(settings["burn_in"] or [None] * levels),
        "chains": settings["chains"] or 0,
        "coarse_chains": settings["coarse_chains"] or [],
        "costs": settings.get("costs"),
        "error_model": rules["noise"] and rules["noise"][:-1],
        "corners": rules["corners"] or [],
    }
    return build("choices", fields)


def _plan(old: Fields) -> Any:
    fields = _taken(old, "traits probes starts fine_starts streams", checked="opened")
    fields["families"] = {
        level: build("family", _taken(family, "level chains target autocorrelation_time"))
        for level, family in old["families"].items()
    }
    fields["stages"] = _stages(old)
    # Only a survey's questions are sure to be asked again as they were, and only its are costly.
    if old["agenda"] and old["agenda"][0][0] == "survey":
        rounds = old["answers"]
        if len(rounds) > 1:  # a first, small survey had led straight to the full one
            fields["stages"][0].points = len(rounds[-1]) // len(old["traits"])
        fields["rounds"] = [build("round", {"digest": None, "answers": a}) for a in rounds[-1:]]
    return build("plan", fields)


def _stages(old: Fields) -> list[Any]:
    """The agenda was a list of (word, numbers), and a survey's refit stood in it beforehand."""

    def pilot(level: int, scouting: bool) -> Any:
        family = old["families"].get(level) if not stages else None
        progress = _taken(family, "rounds rounds_apart discarded") if family else {}
        return build("pilot", {"level": level, "scouting": scouting} | progress)

    stages: list[Any] = []
    before = None
    for word, numbers in old["agenda"]:
        if word == "open":
            stages.append(build("check", {}))
        elif word == "prepare" and before != "survey":
            stages.append(build("fit_proposal", {}))
        elif word == "survey" and len(numbers) == 1:
            stages.append(build("weigh_levels", {"scouts": pilot(0, True)}))
        elif word == "survey":
            fields = {"points": numbers[0], "repeats": numbers[1], "scouts": pilot(0, True)}
            stages.append(build("learn_errors", fields))
        elif word == "pilot":
            stages.append(build("warm_up", {"pilots": [pilot(k, False) for k in numbers]}))
        elif word == "produce":
            stages.append(build("sample", _taken(old, "history unmixed_rounds doubting_rounds")))
        before = word
    return stages
