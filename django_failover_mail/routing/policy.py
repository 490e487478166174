"""What to do next with a message. Read ``decide`` from the top: the order is the policy."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..conf import Settings
from ..results import Fate, Fault, Outcome
from .history import History
from .route import Stop, gate
from .status import Status
from .waits import Random, backoff

# Why a provider cannot carry the message to these recipients; empty if it can.
Objection = Callable[[str, tuple[str, ...]], str]


@dataclass(frozen=True)
class Send:
    provider: str
    recipients: tuple[str, ...]
    at: float = 0


@dataclass(frozen=True)
class Skip:
    provider: str
    reason: str


@dataclass(frozen=True)
class Wait:
    """Carry on with the same pass later."""

    until: float
    reason: str
    blocked_by: Sequence[str] = ()


@dataclass(frozen=True)
class PassAgain:
    until: float
    reason: str
    blocked_by: Sequence[str] = ()
    refused: Sequence[str] = ()


@dataclass(frozen=True)
class Finish:
    status: Status
    reason: str = ""
    refused: Sequence[str] = ()


Step = Send | Skip | Wait | PassAgain | Finish


def decide(
    history: History,
    route: Sequence[Stop],
    objection: Objection,
    settings: Settings,
    now: float,
    random: Random,
) -> Step:
    if not (owed := history.owed):
        refused = set(history.refused) - history.accepted
        return give_up(history, "Recipients were refused.") if refused else Finish(Status.SENT)
    lapsed = _lapsed(history, now)
    if calls := history.calls:
        last = calls[-1]
        stop = next((stop for stop in route if stop.name == last.provider), None)
        usable = stop is not None and not (lapsed or stop.barred or stop.paused_until > now)
        visit = history.visit(stop or Stop(last.provider), now)
        again = tuple(a for a in owed if last.fates.get(a, Fate.REFUSED) != Fate.REFUSED) or owed
        retry = Send(last.provider, again, at=last.ended + (last.retry_wait or 0))
        if usable and visit.may_repeat:
            return retry
        if visit.doubt and history.hold:
            return Finish(
                Status.HELD,
                f"{last.provider} may have sent it. Look in its log, then release the message "
                "or mark it as sent.",
            )
        wanted = last.retry_wait is not None and last is history.tries[-1]
        if usable and wanted and not history.worker_lost and not objection(last.provider, again):
            return retry
    if lapsed:
        return give_up(history, lapsed)
    if history.worker_lost:
        return _end_pass(history, [], settings, now, random)
    if not calls and (closed := gate(route)):
        return give_up(history, closed)

    visited = {one.provider for one in history.this_pass if not one.waited}
    paused = []
    for stop in route:
        if stop.name in visited:
            continue
        if why := stop.barred or objection(stop.name, owed):
            return Skip(stop.name, why)
        if stop.paused_until <= now:
            return Send(stop.name, owed)
        paused.append(stop)
    return _end_pass(history, paused, settings, now, random)


def give_up(history: History, reason: str, refused: Sequence[str] = ()) -> Finish:
    return Finish(Status.PARTIAL if history.accepted else Status.FAILED, reason, refused)


def _lapsed(history: History, now: float) -> str:
    if now >= history.expires:
        return "It expired (expires_at) before a provider took it."
    return "It was still owed after MAX_AGE." if now >= history.too_old else ""


def _end_pass(
    history: History, paused: Sequence[Stop], settings: Settings, now: float, random: Random
) -> Step:
    """No provider is left to try now. The ``paused`` ones have not had their turn."""
    calls = [one for one in history.calls if not one.waited]
    fates: dict[str, dict[str, str]] = {address: {} for address in history.owed}
    for one in calls:
        for address in one.fates.keys() & fates.keys():
            fates[address][one.provider] = one.fates[address]
    heard = {address: set(by_provider.values()) for address, by_provider in fates.items()}
    hopeful = history.worker_lost or any(
        said & {Fate.DEFERRED, Fate.UNKNOWN} for said in heard.values()
    )
    may_pass_again = hopeful and history.passes_used + 1 < history.max_passes
    latest = {one.provider: one for one in history.this_pass}
    errors = " ".join(f"{name}: {one.error}" for name, one in latest.items() if one.error)
    deadline = min(history.expires, history.too_old)
    waiting_for = [stop.name for stop in paused]

    if paused and not may_pass_again:
        stop = min(paused, key=lambda stop: stop.paused_until)
        since = min((one.started for one in history.calls), default=now)
        if settings.can_wait or (
            stop.paused_until - since <= stop.timeout and not settings.testing
        ):
            return Wait(
                min(stop.paused_until, deadline), f"{stop.name} asked to wait.", waiting_for
            )
        return give_up(history, f"{stop.name} asked to wait, and no queue is configured. {errors}")

    # A provider that had no turn might yet take the address.
    everyone_asked = not paused and not history.worker_lost
    refused = [a for a, said in heard.items() if everyone_asked and said == {Fate.REFUSED}]
    if may_pass_again:
        delay = backoff(
            history.passes_used + 1, settings.pass_delay, settings.max_pass_delay, random
        )
        until = now if history.worker_lost else now + delay
        at_fault = [name for name, one in latest.items() if one.fault == Fault.PROVIDER]
        until = min(until, deadline, *(stop.paused_until for stop in paused))
        return PassAgain(until, errors, [*at_fault, *waiting_for], refused)
    if hopeful:
        return give_up(history, f"No pass is left. {errors}", refused)
    if all(one.outcome == Outcome.SKIPPED for one in history.this_pass):
        return give_up(history, f"No provider can carry it. {errors}")
    return give_up(history, f"Refused for good. {errors}".strip(), refused)
