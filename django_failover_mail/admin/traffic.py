"""A day of tries, counted by provider, hour and outcome."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from datetime import datetime

from django.db.models import Case, Count, Sum, When
from django.utils import timezone

from ..clock import to_datetime
from ..models import DeliveryAttempt
from ..results import Outcome
from .wording import span

HOURS = 24
CHARTED = (Outcome.ACCEPTED, Outcome.UNKNOWN, Outcome.FAILED)


@dataclass
class Tally:
    """One provider's tries."""

    by_hour: Counter[tuple[int, str]] = field(default_factory=Counter)
    tries: int = 0
    accepted: int = 0
    seconds: float = 0  # spent on the accepted ones

    @property
    def success_rate(self) -> float:
        """A percentage, rounded down so that only a clean record shows as 100."""
        return 1000 * self.accepted // self.tries / 10 if self.tries else 0

    @property
    def latency(self) -> str:
        return span(self.seconds / self.accepted) if self.accepted else ""


class Traffic:
    """The 24 hours up to ``until``, or as many of their newest tries as a page can count."""

    limit = 50_000

    def __init__(self, until: datetime | None = None) -> None:
        self.until = until or timezone.now()
        start = self.until.timestamp() - 3600 * HOURS
        self.hours = [to_datetime(start + 3600 * hour) for hour in range(HOURS)]

        tries = DeliveryAttempt.objects.filter(started_at__range=(self.hours[0], self.until))
        newest = tries.order_by("-started_at").values_list("started_at", flat=True)
        self.cut_at: datetime | None = next(iter(newest[self.limit : self.limit + 1]), None)
        if self.cut_at:
            tries = tries.filter(started_at__gt=self.cut_at)

        # Comparisons, because truncating to the hour needs MySQL's time zone tables.
        hours = [When(started_at__gte=at, then=hour) for hour, at in enumerate(self.hours)]
        groups = (
            tries.filter(outcome__in=CHARTED)
            .annotate(hour=Case(*reversed(hours), default=0))
            .values_list("provider_id", "provider_name", "hour", "outcome")
            .annotate(count=Count("*"), seconds=Sum("duration"))
            .order_by()
        )
        # Keyed by the provider's id, or by its name once it has been deleted.
        self.tallies: defaultdict[int | str, Tally] = defaultdict(Tally)
        for provider_id, name, hour, outcome, count, seconds in groups:
            tally = self.tallies[provider_id or name]
            tally.by_hour[hour, outcome] += count
            tally.tries += count
            if outcome == Outcome.ACCEPTED:
                tally.accepted += count
                tally.seconds += seconds or 0
