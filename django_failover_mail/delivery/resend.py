"""Choosing failed mail and queueing it again, a batch at a time."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from enum import Enum, auto
from functools import partial
from time import time

from django.db.models import Exists, OuterRef, Q

from ..mime import comparable
from ..models import DeliveryAttempt, Message
from ..models.database import persist
from ..models.message import MessageQuerySet
from ..results import Fate, Outcome
from ..routing.status import Status

BATCH = 500
PATIENCE = 30


class LeftOut(Enum):
    MISSING = auto()
    SENT = auto()
    OWED = auto()
    UNMATCHED = auto()
    OLD = auto()
    HELD = auto()
    REPLACED = auto()
    PURGED = auto()
    EXPIRED = auto()
    REFUSED = auto()
    LIMIT = auto()


@dataclass(frozen=True)
class Selection:
    ids: Sequence[int] = ()  # mail named by id is taken whatever its age, expiry or refusals
    since: datetime | None = None  # when it failed
    to: str = ""
    provider: str = ""  # it has an attempt there
    include_held: bool = False
    limit: int | None = None


@dataclass
class Batch:
    chosen: list[Message] = field(default_factory=list)
    left_out: dict[LeftOut, list[int]] = field(default_factory=lambda: defaultdict(list))
    refused_recipients: int = 0  # of the chosen messages


def select(selection: Selection) -> Iterator[Batch]:
    """Sort the candidates into chosen and left out, oldest first. Changes nothing."""
    room = selection.limit
    for rows, batch in _candidates(selection):
        accepted = _accepted(rows)
        for row in rows:
            why = _objection(row, selection, accepted[row.pk])
            if why or room == 0:
                batch.left_out[why or LeftOut.LIMIT].append(row.pk)
                continue
            batch.chosen.append(row)
            batch.refused_recipients += 0 if selection.ids else len(row.refused)
            room = room and room - 1
        yield batch


def worth_resending(messages: list[Message]) -> list[Message]:
    """Those that have not expired, and still lack a recipient who was not refused for good."""
    accepted = _accepted(messages)
    return [message for message in messages if not _futility(message, accepted[message.pk])]


def requeue(messages: Sequence[Message], *, via: str = "", force: bool = False) -> int:
    """Queue the messages that are still as ``select`` saw them, and count them."""
    by_state = defaultdict(list)
    for message in messages:
        by_state[message.status, message.pass_number].append(message.pk)
    queued = 0
    for (status, pass_number), ids in by_state.items():
        # Someone else may have resent it meanwhile, and it may since have been held or cancelled.
        unchanged = Message.objects.filter(pk__in=ids, status=status, pass_number=pass_number)
        queued += persist(partial(unchanged.requeue, provider=via, force=force), PATIENCE)
    return queued


def _candidates(selection: Selection) -> Iterator[tuple[list[Message], Batch]]:
    """Rows to judge, with a batch that already holds the named ids that are not among them."""
    messages = _narrowed(selection).order_by("pk")
    named = sorted(set(selection.ids))
    for start in range(0, len(named), BATCH):
        ids, batch = named[start : start + BATCH], Batch()
        rows = _addressed(list(messages.filter(pk__in=ids)), selection.to)
        existing = set(Message.objects.filter(pk__in=ids).values_list("pk", flat=True))
        for pk in sorted(set(ids) - {row.pk for row in rows}):
            batch.left_out[LeftOut.UNMATCHED if pk in existing else LeftOut.MISSING].append(pk)
        yield rows, batch
    messages = messages.filter(status__in=[Status.FAILED, Status.PARTIAL, Status.HELD])
    last = 0  # walking by id, a message that fails again during this run is not taken twice
    while not named and (rows := list(messages.filter(pk__gt=last)[:BATCH])):
        last = rows[-1].pk
        yield _addressed(rows, selection.to), Batch()


def _narrowed(selection: Selection) -> MessageQuerySet:
    messages = Message.objects.only(
        *("status", "created_at", "finished_at", "expires", "pass_number", "subject"),
        *("envelope_to", "refused", "replaced", "body_purged"),
    )
    if name := selection.provider:
        there = Q(provider_name=name) | Q(provider__name=name)  # deleted, or renamed
        attempts = DeliveryAttempt.objects.filter(there, message=OuterRef("pk"))
        messages = messages.filter(Exists(attempts))
    mailbox = selection.to.rpartition("@")[0]
    if mailbox and mailbox.isascii():  # SQLite folds the case of ASCII only
        messages = messages.filter(envelope_to__icontains=mailbox)
    return messages


def _addressed(rows: list[Message], to: str) -> list[Message]:
    wanted = comparable(to)
    return [row for row in rows if not to or wanted in map(comparable, row.recipients)]


def _accepted(messages: list[Message]) -> dict[int, set[str]]:
    """Who already has each message that has refusals too."""
    ids = [message.pk for message in messages if message.refused]
    accepted: dict[int, set[str]] = defaultdict(set)
    attempts = DeliveryAttempt.objects.filter(message__in=ids, outcome=Outcome.ACCEPTED)
    for pk, fates in attempts.values_list("message_id", "recipients"):
        accepted[pk].update(name for name in fates if fates[name]["status"] == Fate.ACCEPTED)
    return accepted


def _objection(message: Message, selection: Selection, accepted: set[str]) -> LeftOut | None:
    if message.status == Status.SENT:
        return LeftOut.SENT
    if message.status in (Status.QUEUED, Status.SENDING):
        return LeftOut.OWED
    if selection.since and (message.finished_at or message.created_at) < selection.since:
        return LeftOut.OLD
    if message.replaced:
        return LeftOut.REPLACED
    if message.body_purged:
        return LeftOut.PURGED
    if selection.ids:
        return None
    if message.status == Status.HELD and not selection.include_held:
        return LeftOut.HELD
    return _futility(message, accepted)


def _futility(message: Message, accepted: set[str]) -> LeftOut | None:
    if message.expires is not None and message.expires <= time():
        return LeftOut.EXPIRED
    if message.refused and not set(message.recipients) - accepted - set(message.refused):
        return LeftOut.REFUSED
    return None
