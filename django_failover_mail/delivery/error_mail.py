"""Mail to the admins about an error, which must leave even when the database is the error.

It makes its first pass from memory, and is recorded afterwards on a connection of its own.
"""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from logging import WARNING
from threading import Thread

from django.conf import settings
from django.core.mail import EmailMessage
from django.db import Error as DatabaseError
from django.db import connections, transaction

from ..log import log, mute_error_mail
from ..models.bulk import insert_rows
from ..models.database import is_contention, mail_connection, persist, write_transaction
from ..routing.policy import Send
from ..routing.status import Status
from .announce import announce_attempt, announce_state
from .draft import Draft, Receipt
from .parcel import Parcel
from .roster import Roster
from .senders import Call, Senders
from .wakeups import wake_workers

WAIT = 2  # seconds that the caller waits for the other connection
RECORD_PATIENCE = 10


def is_error_mail(email: EmailMessage) -> bool:
    if str(email.from_email) != str(settings.SERVER_EMAIL):
        return False
    admins = {str(one[1] if isinstance(one, list | tuple) else one) for one in settings.ADMINS}
    return {str(recipient) for recipient in email.recipients()} <= admins


def send_unstored(draft: Draft) -> bool:
    """Returns whether the mail was sent, or stored for a later pass."""
    message, parcel = draft.message, Parcel(draft.message)
    message.pk, message.status, message.lease_until = None, Status.SENDING, math.inf
    _make_pass(parcel, _readable_roster())
    message.lease_until, message.tried = 0, True
    draft.email.failover_receipt = Receipt(message)  # type: ignore[attr-defined]
    # On SQLite the other connection may have to wait for the caller's own transaction.
    _aside(lambda: _record(parcel), wait=0.1 if mail_connection().vendor == "sqlite" else WAIT)
    stored = message.pk is not None and message.status != Status.FAILED
    return stored or bool(message.provider_name)


def _readable_roster() -> Roster:
    connection = mail_connection()
    if connection.in_atomic_block:
        if not connection.needs_rollback:
            with suppress(DatabaseError), transaction.atomic(using=connection.alias):
                return Roster.read()
        _aside(Roster.read, wait=WAIT)
    elif connection.connection is not None:
        _aside(Roster.read, wait=WAIT)
    return Roster.last_read or Roster()


def _make_pass(parcel: Parcel, roster: Roster) -> None:
    senders = Senders()
    try:
        while isinstance(step := parcel.advance(roster), Send):
            time.sleep(min(max(step.at - time.time(), 0), parcel.settings.max_retry_delay))
            provider = roster.providers[step.provider]
            parcel.begin(provider, step.recipients)
            senders.start(Call(parcel, provider, parcel.mail_for(step.recipients)))
            while not (ended := senders.collect(0.1)):
                pass
            parcel.end(provider, ended[0].result, ended[0].duration, roster)
            if parcel.history.tries[-1].waited:  # there is no row in which to note the pause
                others = {
                    name: one for name, one in roster.providers.items() if one is not provider
                }
                roster = Roster(others, roster.verified)
        if step and parcel.settings.can_wait:
            parcel.release(step.until, step.reason, blocked_by=step.blocked_by)
        elif step:
            parcel.give_up(step.reason)
    finally:
        senders.close()


def _record(parcel: Parcel) -> None:
    message = parcel.message

    def write() -> None:
        try:
            with write_transaction():
                insert_rows([message])
                for attempt in parcel.attempts:
                    attempt.pk, attempt.message_id = None, message.pk
                insert_rows(parcel.attempts)
        except DatabaseError:
            message.pk = None
            raise

    persist(write, RECORD_PATIENCE, only_if=is_contention)
    if message.status == Status.QUEUED:
        wake_workers()
    for attempt in parcel.attempts:
        announce_attempt(message, attempt)
    announce_state(message)


def _aside(work: Callable[[], object], wait: float) -> None:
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
