"""The failure that no parameter is to blame for."""

from ..levels.kinds import ShapeError


class Unavailable(ShapeError):
    """The model cannot be started or reached.

    Like a ShapeError it is never a reason to reject: a chain would stand still without a word.
    """
