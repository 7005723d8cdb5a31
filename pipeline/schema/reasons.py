"""Why a cell has the trials that it has."""

import enum


class Reason(enum.IntEnum):
    """A store holds these as digits: never change the numbers."""

    FIXED = 0  # no rule has had a say
    OPEN = 1
    CAP = 2
    PRECISE = 3
    BEST = 4
    BEATEN = 5
    TRADE_OFF = 6
    WITHIN_MARGIN = 7
    NO_RIVAL = 8
    EARLIER_RULE = 9  # than the one that the store remembers

    @property
    def text(self) -> str:
        """As tables have it."""
        if self is Reason.FIXED:
            return ""
        if self is Reason.TRADE_OFF:
            return "trade-off"
        return self.name.lower().replace("_", " ")
