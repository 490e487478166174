"""Finding messages in a table of any size, a bounded stretch at a time."""

import re
from dataclasses import dataclass
from datetime import datetime

from django.db.models import Count, Max, Q, QuerySet, Subquery

from ..mime import comparable
from ..models import DeliveryAttempt, IdempotencyKey, Message
from ..routing.status import Status

MAX_MATCHES = 1000
MAX_ROWS = 50_000  # what one page may read in search of them
FEW = 5000  # of one status: these are all read, however far back they lie
MAX_ENTRIES = 200_000  # of the claim index, read to leap over mail of other statuses
CLAIM_ORDER = ("lane", "-priority", "due", "id")  # with a limit, this order forces that index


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
    below = Q() if start is None else Q(id__lte=start)
    rows, matches = Message.objects.filter(below), matches.filter(below)
    top, many = _survey(rows, status, start)
    if not many:
        found = matches.order_by(*CLAIM_ORDER).values_list("id", flat=True)[:FEW]
        ids, floor = sorted(found, reverse=True)[: MAX_MATCHES + 1], 0
    else:
        floor = max(0, top - MAX_ROWS)
        found = (
            matches.filter(id__gt=floor, id__lte=top).order_by("-id").values_list("id", flat=True)
        )
        ids = list(found[: MAX_MATCHES + 1])
    if len(ids) > MAX_MATCHES:
        floor = ids.pop()
    older = Message.objects.filter(id__lte=floor).order_by("-id").values_list("id", "created_at")
    following = older.first()
    if following is None or (since and following[1] < since):
        return Scan(ids)
    return Scan(ids, *following)


def _survey(rows: QuerySet[Message], status: str | None, start: int | None) -> tuple[int, bool]:
    """In one query: the id to read down from, and whether too many have the status to read all."""
    newest = rows.order_by("-id")
    if not status or status == Status.SENT:
        return newest.values_list("id", flat=True).first() or 0, True
    # Mail of any other status is the exception, and may lie far back.
    exceptions = rows.filter(status=status).order_by(*CLAIM_ORDER).values("id")
    if start is None:
        found = newest.values_list("id", Subquery(exceptions[FEW - 1 : FEW])).first()
        return (found[0], found[1] is not None) if found else (0, False)
    extent = exceptions[:MAX_ENTRIES].aggregate(top=Max("id"), count=Count("*"))
    top = extent["top"] or 0  # not Max's default: on MySQL, Django may refuse 0 as an id
    return top if extent["count"] < MAX_ENTRIES else start, extent["count"] >= FEW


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
    if pasted := re.fullmatch(r"(?:[^<>]*<|mailto:)([^<>\s]+@[^<>\s]+)>?", text):
        text = pasted[1]
    words = Q()
    for word in text.split()[:6]:
        address = comparable(word) if "@" in word else word
        words &= Q(subject__icontains=word) | Q(envelope_to__icontains=address)
    return words | Q(message_id_header=f"<{text}>")
