"""What to do next with a message. Read ``decide`` from the top: the order is the policy."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..conf import Settings
from ..results import Fate, Fault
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
    if step := _stay(history, route, objection, now):
        return step
    if now >= history.expires:
        return give_up(history, "It expired (expires_at) before a provider took it.")
    if now >= history.too_old:
        return give_up(history, "It was still owed after MAX_AGE.")
    if history.worker_lost:
        return _end_pass(history, [], settings, now, random)
    if not history.verdicts and (closed := gate(route)):
        return give_up(history, closed)

    paused = []
    for stop in route:
        if history.visit(stop, now).is_over:
            continue
        if why := stop.barred or objection(stop.name, owed):
            return Skip(stop.name, why)
        if stop.paused_until <= now:
            return Send(stop.name, owed)
        paused.append(stop)
    if paused and (step := _wait_out(history, paused, settings, now)):
        return step
    return _end_pass(history, paused, settings, now, random)


def give_up(history: History, reason: str, refused: Sequence[str] = ()) -> Finish:
    return Finish(Status.PARTIAL if history.accepted else Status.FAILED, reason.strip(), refused)


def _stay(history: History, route: Sequence[Stop], objection: Objection, now: float) -> Step | None:
    """Ask the last provider again, or hold the message. None moves on."""
    if not history.calls:
        return None
    last, owed = history.calls[-1], history.owed
    gone = Stop(last.provider, barred="It has left the route.")
    stop = next((stop for stop in route if stop.name == last.provider), gone)
    visit = history.visit(stop, now)
    usable = not stop.barred and stop.paused_until <= now < history.deadline
    again = tuple(a for a in owed if last.fates.get(a, Fate.REFUSED) != Fate.REFUSED) or owed
    retry = Send(stop.name, again, at=min(last.ended + (last.retry_wait or 0), history.deadline))
    if usable and visit.may_repeat:
        return retry
    if visit.doubt and history.hold:
        advice = "Look in its log, then release the message or mark it as sent."
        return Finish(Status.HELD, f"{stop.name} may have sent it. {advice}")
    wanted = last.retry_wait is not None and not (visit.is_over or history.worker_lost)
    return retry if usable and wanted and not objection(stop.name, again) else None


def _wait_out(
    history: History, paused: Sequence[Stop], settings: Settings, now: float
) -> Step | None:
    """Only paused providers are left. None leaves them to the next pass."""
    stop = min(paused, key=lambda stop: stop.paused_until)
    # A long wait here would keep the mail from the providers that deserve another pass.
    is_long = any(stop.paused_until > v.ended + settings.pass_delay for v in history.verdicts[-1:])
    if is_long and _may_pass_again(history):
        return None
    since = min((one.started for one in history.calls), default=now)
    caller_waits = stop.paused_until - since <= stop.timeout and not settings.testing
    if settings.can_wait or caller_waits:
        # Days of short pauses must not become a try every few seconds.
        at_least = now + min((now - since) / 10, settings.max_pass_delay)
        until = min(max(stop.paused_until, at_least), history.deadline)
        return Wait(until, f"{stop.name} asked to wait.", [stop.name for stop in paused])
    reason = f"{stop.name} asked to wait, and no queue is configured. {_errors(history)}"
    return give_up(history, reason)


def _end_pass(
    history: History, paused: Sequence[Stop], settings: Settings, now: float, random: Random
) -> Step:
    """No provider is left to try in this pass. The ``paused`` ones have not had their turn."""
    errors = _errors(history)
    # A provider that had no turn might yet take the address.
    everyone_asked = not paused and not history.worker_lost
    refused = [
        a for a, said in _heard(history).items() if everyone_asked and said == {Fate.REFUSED}
    ]
    if _may_pass_again(history):
        step = history.passes_used + 1
        delay = backoff(step, settings.pass_delay, settings.max_pass_delay, random)
        until = now if history.worker_lost else min(now + delay, history.deadline)
        at_fault = [one.provider for one in history.calls if one.fault == Fault.PROVIDER]
        blocked_by = list(dict.fromkeys([*at_fault, *(stop.name for stop in paused)]))
        return PassAgain(until, errors, blocked_by, refused)
    if _is_hopeful(history):
        return give_up(history, f"No pass is left. {errors}", refused)
    if not history.verdicts:
        return give_up(history, f"No provider can carry it. {errors}")
    return give_up(history, f"Refused for good. {errors}", refused)


def _heard(history: History) -> dict[str, set[str]]:
    """For each address that is owed, every provider's last word on it in this pass."""
    words: dict[str, dict[str, str]] = {address: {} for address in history.owed}
    for one in history.verdicts:
        for address in one.fates.keys() & words.keys():
            words[address][one.provider] = one.fates[address]
    return {address: set(by_provider.values()) for address, by_provider in words.items()}


def _is_hopeful(history: History) -> bool:
    open_ended = {Fate.DEFERRED, Fate.UNKNOWN}
    return history.worker_lost or any(said & open_ended for said in _heard(history).values())


def _may_pass_again(history: History) -> bool:
    return history.passes_used + 1 < history.max_passes and _is_hopeful(history)


def _errors(history: History) -> str:
    latest = {one.provider: one.error for one in history.this_pass}
    return " ".join(f"{name}: {error}" for name, error in latest.items() if error)
