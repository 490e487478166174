"""The geometry of the overview's chart: for each provider, a stacked bar for each hour."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime

from ..results import Outcome
from .traffic import CHARTED, HOURS, Tally, Traffic

HEIGHT = 100
STEP = 10  # the width of an hour
SMALLEST = 5  # one failure among thousands must still show


@dataclass(frozen=True)
class Segment:
    outcome: Outcome
    count: int
    y: int
    height: int


@dataclass(frozen=True)
class Bar:
    x: int
    since: datetime
    segments: list[Segment]
    uncounted: bool  # wholly or partly before the oldest try that was counted


class Chart:
    """All providers share one scale, so that a failover shows as traffic moving between rows."""

    def __init__(self, traffic: Traffic) -> None:
        self.traffic = traffic
        totals = (
            sum(tally.by_hour[hour, outcome] for outcome in CHARTED)
            for tally in traffic.tallies.values()
            for hour in range(HOURS)
        )
        self.peak = max(totals, default=0)
        self.ticks = [*traffic.hours[::6], traffic.until]

    def bars(self, tally: Tally) -> list[Bar]:
        cut_at = self.traffic.cut_at
        return [
            Bar(hour * STEP, since, list(self._stack(tally, hour)), bool(cut_at and since < cut_at))
            for hour, since in enumerate(self.traffic.hours)
        ]

    def _stack(self, tally: Tally, hour: int) -> Iterator[Segment]:
        y, room = HEIGHT, HEIGHT - SMALLEST * (len(CHARTED) - 1)
        for outcome in CHARTED:
            if count := tally.by_hour[hour, outcome]:
                height = max(SMALLEST, room * count // self.peak)
                y -= height
                yield Segment(outcome, count, y, height)
