"""A provider's standing, as the list, the form and the overview show it."""

import time
from dataclasses import dataclass, field

from django.utils.translation import gettext as _
from django.utils.translation import ngettext

from ..models import Provider
from ..providers import ADAPTERS
from ..routing.breaker import Health
from .traffic import Tally, Traffic
from .wording import ago, from_now, without_links

PROOF_DAYS = 7


@dataclass(frozen=True)
class Standing:
    tone: str  # good, warning, bad or idle
    label: str
    detail: str = ""


def is_proved(provider: Provider) -> bool:
    return provider.last_success > time.time() - PROOF_DAYS * 86400


def standing_of(provider: Provider) -> Standing:
    faults = ngettext("%d fault in a row.", "%d faults in a row.", provider.faults)
    faults %= provider.faults
    if not provider.enabled:
        return Standing("idle", _("disabled"))
    if provider.kind not in ADAPTERS:
        return Standing("bad", _("unusable"), _("Its kind is unknown. Choose another."))
    if problem := provider.secret_problem:
        return Standing("bad", _("unusable"), problem)
    if provider.health == Health.DOWN:
        if (probe_at := max(provider.probe_at, provider.paused_until)) > time.time():
            probe = _("It is tried last, and probed %s.") % from_now(probe_at)
        else:
            probe = _("The next message probes it.")
        return Standing("bad", _("down"), f"{faults} {probe}")
    if provider.is_paused:
        wait = _("It asked us to wait. Sending resumes %s.") % from_now(provider.paused_until)
        return Standing("warning", _("paused"), wait)
    if provider.faults:
        return Standing("warning", _("failing"), faults)
    if provider.health == Health.PAUSED:
        return Standing("idle", _("resuming"), _("It has accepted nothing since its pause."))
    if not is_proved(provider):
        return Standing("idle", _("unproved"))
    return Standing("good", _("up"))


@dataclass
class Row:
    provider: Provider
    tally: Tally = field(default_factory=Tally)
    role: str = ""

    def __post_init__(self) -> None:
        provider = self.provider
        self.standing = standing_of(provider)
        self.last_error = without_links(provider.last_error)
        self.last_failure = ago(provider.last_failure) if provider.last_failure else ""
        self.last_success = ago(provider.last_success) if provider.last_success else ""
        self.has_recovered = provider.last_success > provider.last_failure
        self.can_reset = provider.health != Health.UP or provider.faults or provider.is_paused
        options = provider.option_values
        self.where = options.get("host") or options.get("domain") or options.get("backend") or ""


def rows_for(providers: list[Provider], traffic: Traffic) -> list[Row]:
    enabled = [provider for provider in providers if provider.enabled]
    roles = dict.fromkeys(enabled, _("backup")) | dict.fromkeys(enabled[:1], _("primary"))
    return [Row(each, traffic.tallies[each.pk], roles.get(each, "")) for each in providers]
