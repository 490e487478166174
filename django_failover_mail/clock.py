"""Conversions between datetimes and the Unix times that scheduling uses.

Leases and due times are Unix times because, with ``USE_TZ`` off, a datetime is local and would
jump by an hour twice a year.
"""

from datetime import datetime, timezone

from django.conf import settings
from django.utils.timezone import is_naive, make_aware


def to_datetime(timestamp: float) -> datetime:
    return datetime.fromtimestamp(timestamp, timezone.utc if settings.USE_TZ else None)


def to_timestamp(moment: datetime) -> float:
    """A naive datetime is read in the current time zone."""
    return (make_aware(moment) if is_naive(moment) else moment).timestamp()
