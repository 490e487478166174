"""Finding messages in a table of any size, a bounded stretch at a time."""

import re
from dataclasses import dataclass
from datetime import datetime

from django.db.models import Count, F, Max, Q, QuerySet

from ..models import DeliveryAttempt, IdempotencyKey, Message
from ..routing.status import Status

MAX_MATCHES = 1000
MAX_ROWS = 50_000  # what one page may read in search of them

# Hides the primary key's order from the planner, which would otherwise walk the whole table
# backwards in the hope of meeting a rare status early.
_ID = F("id") + 0


@dataclass(frozen=True)
class Scan:
    ids: list[int]  # newest first
    # Where it stopped short, if it did: the newest message that it has not looked at.
    next_id: int | None = None
    next_created_at: datetime | None = None


def scan(
    matches: QuerySet[Message],
    *,
    status: str | None = None,
    start: int | None = None,
    since: datetime | None = None,
) -> Scan:
    """The newest of ``matches``, from the id ``start`` down.

    ``status`` and ``since`` repeat what ``matches`` is filtered by, and say where not to look.
    """
    rows = Message.objects.filter(Q(status=status) if status else Q())
    if start is not None:
        rows, matches = rows.filter(id__lte=start), matches.filter(id__lte=start)
    if status and status != Status.SENT:
        # The exceptions are few enough to be read from the claim index alone.
        extent = rows.aggregate(top=Max(_ID), count=Count("*"))
        top, few = extent["top"], extent["count"] <= MAX_ROWS
    else:
        top, few = rows.order_by("-id").values_list("id", flat=True).first(), False
    if top is None:
        return Scan([])

    floor = 0 if few else max(0, top - MAX_ROWS)
    if few:
        matches = matches.order_by(_ID.desc())
    else:
        matches = matches.filter(id__gt=floor, id__lte=top).order_by("-id")
    ids = list(matches.values_list("id", flat=True)[: MAX_MATCHES + 1])
    if len(ids) > MAX_MATCHES:
        floor = ids.pop()
    older = Message.objects.filter(id__lte=floor).order_by("-id").values_list("id", "created_at")
    following = older.first()
    if following is None or (since and following[1] < since):
        return Scan(ids)
    return Scan(ids, *following)


def named_by(term: str) -> set[int]:
    """The messages with this number, idempotency key or provider's id, however old they are."""
    text = term.strip()
    bare = text.strip("<>")
    keys = IdempotencyKey.objects.matching(term) | IdempotencyKey.objects.matching(text)
    attempts = DeliveryAttempt.objects.filter(provider_message_id__in=[text, bare, f"<{bare}>"])
    if not bare:  # most attempts have no id
        attempts = attempts.none()
    ids = {
        *keys.values_list("message_id", flat=True),
        *attempts.order_by().values_list("message_id", flat=True)[:MAX_MATCHES],
    }
    if number := re.fullmatch(r"#?([0-9]{1,18})", text):
        ids.add(int(number[1]))
    return ids - {None}


def mentioning(term: str) -> Q:
    """Messages with each word in their subject or recipients, or with this Message-ID."""
    text = term.strip()
    if address := re.fullmatch(r"(?:[^<>]*<|mailto:)([^<>\s]+@[^<>\s]+)>?", text):
        text = address[1]
    words = Q()
    for word in text.split()[:10]:
        words &= Q(subject__icontains=word) | Q(envelope_to__icontains=_as_in_envelope(word))
    return words | Q(message_id_header=f"<{text}>")


def _as_in_envelope(word: str) -> str:
    name, at, domain = word.rpartition("@")
    try:
        return f"{name}@{domain.encode('idna').decode()}" if at else word
    except UnicodeError:
        return word
