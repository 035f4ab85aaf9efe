"""The stages of a run, one in each file. `check.LATER_STAGES` has their order."""
