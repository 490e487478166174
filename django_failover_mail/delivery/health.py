"""Keep each provider's breaker, which all processes share, in step with its results.

Every change is one conditional UPDATE. No lock outlives its statement, so a frozen worker holds
up nobody, and only the process that made a change announces it.
"""

import time
from collections.abc import Sequence
from functools import reduce
from typing import Any

from django.db import transaction

from ..conf import get_settings
from ..models import Message, Provider
from ..models.database import mail_connection
from ..results import Fault, Outcome, Result
from ..routing.breaker import Breaker, Health
from ..routing.status import Status
from .announce import announce_health
from .wakeups import wake_workers

STAMP_INTERVAL = 1  # last_success is this coarse, to spare a write for every message
SWAP_TRIES = 20


def record_results(provider: Provider, results: Sequence[Result], *, probed: bool) -> None:
    now, settings = time.time(), get_settings()
    stamps: dict[str, Any] = {}
    for result in results:
        if result.outcome == Outcome.ACCEPTED and now > provider.last_success + STAMP_INTERVAL:
            stamps["last_success"] = now
        elif result.fault == Fault.PROVIDER:
            stamps.update(last_failure=now, last_error=result.error)
    for _ in range(SWAP_TRIES):
        old = provider.breaker
        new = reduce(lambda state, result: state.after(result, now, settings), results, old)
        # A probe that taught nothing, such as one for an unknown mailbox, makes way for another.
        changes = vars(new) | stamps | ({"probe_at": now} if probed and new == old else {})
        if changes == vars(old) or _swap(provider, changes):
            break
        if not (current := Provider.objects.filter(pk=provider.pk).values(*vars(old)).first()):
            return
        vars(provider).update(current)
    else:
        return  # health is advisory, and must not hold up the recording of mail
    if new.paused_until > old.paused_until or old.health != new.health == Health.DOWN:
        Message.objects.filter(lane=provider.pk).leave_lane()
    if new.health != old.health:
        if (
            new.health == Health.UP
            and Message.objects.hurry(provider.name) + Message.objects.leave_lane()
        ):
            wake_workers()
        announce_health(provider)


def take_probe(provider: Provider, until: float) -> bool:
    """Become the one try that finds out whether the provider is back."""
    taken = _swap(provider, {"probe_at": until})
    provider.probe_at = until
    return taken


def serves_another_worker(provider: Provider, claim: str, *, seen_before: bool) -> bool:
    """Whether it is taking mail from another worker, and so has merely run out of connections."""
    lately = time.time() - 3 * STAMP_INTERVAL
    if not Provider.objects.filter(pk=provider.pk, last_success__gt=lately).exists():
        return False
    return (
        seen_before or Message.objects.filter(status=Status.SENDING).exclude(claim=claim).exists()
    )


def _swap(provider: Provider, changes: dict[str, Any]) -> bool:
    """Apply the changes if nobody has touched the breaker since ``provider`` was read."""
    untouched = Provider.objects.filter(
        pk=provider.pk,
        health=provider.health,
        faults=provider.faults,
        # PostgreSQL can be set to round the floats that it returns.
        probe_at__range=(provider.probe_at - 0.001, provider.probe_at + 0.001),
        paused_until__range=(provider.paused_until - 0.001, provider.paused_until + 0.001),
    )
    if swapped := untouched.update(**changes):
        vars(provider).update(changes)
    return bool(swapped)


def reset_breaker(provider: Provider) -> None:
    """Treat the provider as healthy, and make all mail that is backing off due at once."""
    fresh = {**vars(Breaker()), "next_slot": 0}
    rows = Provider.objects.filter(pk=provider.pk)
    recovered = rows.exclude(health=Health.UP).update(**fresh)
    rows.update(**fresh)
    vars(provider).update(fresh)
    waiting = Message.objects.hurry() + Message.objects.leave_lane()

    def follow_up() -> None:
        if recovered:
            announce_health(provider)
        if waiting:
            wake_workers()

    transaction.on_commit(follow_up, using=mail_connection().alias)
