"""Parts of a frame, in the file's own pixels."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Box:
    rows: range
    columns: range

    def __str__(self) -> str:
        """As `crop` takes it."""
        return f"[{self.rows.start}:{self.rows.stop},{self.columns.start}:{self.columns.stop}]"

    def __contains__(self, place: tuple[int, ...]) -> bool:
        y, x = place
        return y in self.rows and x in self.columns

    def within(self, other: "Box") -> "Box":
        return Box(_overlap(self.rows, other.rows), _overlap(self.columns, other.columns))


@dataclass(frozen=True)
class Size:
    height: int
    width: int

    def about(self, centre: tuple[int, ...]) -> Box:
        y, x = centre
        top = y - self.height // 2
        left = x - self.width // 2
        return Box(range(top, top + self.height), range(left, left + self.width))


def _overlap(one: range, other: range) -> range:
    return range(max(one.start, other.start), min(one.stop, other.stop))
