"""Mail to the admins about an error, which must leave even when the database is the error.

It makes its first pass from memory, and is recorded afterwards on a connection of its own.
"""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from copy import copy
from functools import partial
from logging import WARNING, Handler
from threading import Thread
from traceback import walk_stack
from typing import TypeVar

from django.conf import settings
from django.core.mail import EmailMessage
from django.db import Error as DatabaseError
from django.db import connections, transaction

from ..log import log, mute_error_mail
from ..models import IdempotencyKey, Message
from ..models.bulk import write_rows
from ..models.database import is_contention, mail_connection, persist, write_transaction
from ..models.idempotency_key import digest_of
from ..routing.policy import Send
from ..routing.status import Status
from .announce import announce_attempt, announce_state
from .draft import Draft, Receipt
from .parcel import Parcel
from .roster import Roster
from .senders import Call, Senders
from .store import REPLACEABLE, check_same_recipients
from .wakeups import wake_workers

T = TypeVar("T")

WAIT = 2  # seconds that the caller waits for the other connection
RECORD_PATIENCE = 10


def is_error_mail(email: EmailMessage) -> bool:
    if str(email.from_email) != str(settings.SERVER_EMAIL):
        return False
    admins = {str(one[1] if isinstance(one, list | tuple) else one) for one in settings.ADMINS}
    return {str(recipient) for recipient in email.recipients()} <= admins


def is_logging() -> bool:
    """Whether the caller is a log handler, as opposed to code that means to send this mail."""
    return any(frame.f_code is Handler.handle.__code__ for frame, _ in walk_stack(None))


def send_unstored(draft: Draft) -> bool:
    """Returns whether the mail was sent, or stored for a later pass."""
    key = _read(partial(_find_key, draft.key)) if draft.key else None
    if key and key.message:
        check_same_recipients(key.message, draft.message)
        if key.message.status not in REPLACEABLE:
            draft.hand_back(Receipt(key.message, duplicate=True))
            return True
        draft.render(key.generation + 1)
    message, parcel = draft.message, Parcel(draft.message)
    message.pk, message.status, message.lease_until = None, Status.SENDING, math.inf
    _make_pass(parcel, _read(Roster.read) or Roster.last_read or Roster())
    message.lease_until, message.tried = 0, True
    draft.hand_back(Receipt(message))
    # On SQLite the other connection may have to wait for the caller's own transaction.
    wait = 0.1 if mail_connection().vendor == "sqlite" else WAIT
    recording = _aside(partial(_record, parcel, draft), wait).is_alive()
    kept = message.status != Status.FAILED and (recording or message.pk is not None)
    return kept or bool(message.provider_name)


def _find_key(key: str) -> IdempotencyKey | None:
    return IdempotencyKey.objects.matching(key).select_related("message").first()


def _read(query: Callable[[], T]) -> T | None:
    """Use the caller's connection if it works, else another. None if the database is down."""
    connection, answers = mail_connection(), []
    if connection.in_atomic_block and not connection.needs_rollback:
        with suppress(DatabaseError), transaction.atomic(using=connection.alias):
            return query()
    if connection.in_atomic_block or connection.connection is not None:
        _aside(lambda: answers.append(query()), WAIT)
    return answers[0] if answers else None


def _make_pass(parcel: Parcel, roster: Roster) -> None:
    senders, longest = Senders(), parcel.settings.max_pass_delay
    try:
        while isinstance(step := parcel.advance(roster), Send):
            time.sleep(min(max(step.at - time.time(), 0), parcel.settings.max_retry_delay))
            provider = roster.providers[step.provider]
            parcel.begin(provider, step.recipients)
            senders.start(Call(parcel, provider, parcel.mail_for(step.recipients)))
            while not (ended := senders.collect(0.1)):
                pass
            parcel.end(provider, ended[0].result, ended[0].duration, roster)
            if parcel.history.tries[-1].waited:  # the pause is noted in this copy alone
                paused = copy(provider)
                paused.paused_until = time.time() + min(ended[0].result.retry_after or 1, longest)
                roster = Roster({**roster.providers, paused.name: paused}, roster.verified)
        if step and parcel.settings.can_wait:
            parcel.release(step.until, step.reason, blocked_by=step.blocked_by)
        elif step:
            parcel.give_up(step.reason)
    finally:
        senders.close()


def _record(parcel: Parcel, draft: Draft) -> None:
    message, key = parcel.message, draft.key

    def write() -> None:
        try:
            with write_transaction():
                write_rows([message])
                for attempt in parcel.attempts:
                    attempt.pk, attempt.message_id = None, message.pk
                write_rows(parcel.attempts)
                if key:
                    old = Message.objects.filter(keys=digest_of(key), status__in=REPLACEABLE)
                    row = {"key": key, "message": message, "generation": draft.generation}
                    old.update(replaced=True)
                    IdempotencyKey.objects.update_or_create(digest=digest_of(key), defaults=row)
        except DatabaseError:
            message.pk = None
            raise

    persist(write, RECORD_PATIENCE, only_if=is_contention)
    if message.status == Status.QUEUED:
        wake_workers()
    for attempt in parcel.attempts:
        announce_attempt(message, attempt)
    announce_state(message)


def _aside(work: Callable[[], object], wait: float) -> Thread:
    """Do the work in another thread, which has its own database connection."""

    def run() -> None:
        try:
            with mute_error_mail():
                work()
        except Exception as error:
            text = "Error mail cannot use the database (%(error_type)s)."
            log(WARNING, "error_mail_unrecorded", text, error_type=type(error).__name__)
        finally:
            connections.close_all()

    thread = Thread(target=run, name="failover-mail-error")
    thread.start()
    thread.join(wait)
    return thread
