"""What an operator should be told: what is broken now, and what would break in an outage."""

from collections.abc import Iterator
from dataclasses import dataclass

from django.utils.translation import gettext as _
from django.utils.translation import ngettext

from ..delivery import QueueStatus
from ..models import Provider
from ..providers import ADAPTERS
from ..providers.capabilities import MB, Capabilities
from .provider_rows import is_proved, standing_of
from .wording import ago, without_links


@dataclass(frozen=True)
class Alert:
    tone: str  # bad or warning
    headline: str
    detail: str = ""
    provider: Provider | None = None  # where the fix is
    status: str = ""  # of the messages concerned


def outages(providers: list[Provider], queue: QueueStatus) -> list[Alert]:
    """What stands between mail and its recipients, the worst first."""
    alerts = [Alert("bad", problem) for problem in queue.problems]
    enabled = [provider for provider in providers if provider.enabled]
    if not enabled:
        alerts.insert(0, _no_provider())
    for provider in enabled:
        standing = standing_of(provider)
        if standing.tone in ("bad", "warning"):
            values = {"name": provider.name, "state": standing.label}
            error = without_links(provider.last_error) if provider.faults else ""
            headline = _("%(name)s is %(state)s.") % values
            alerts.append(Alert(standing.tone, headline, error or standing.detail, provider))
    if queue.held:
        text = ngettext("%d message is held.", "%d messages are held.", queue.held) % queue.held
        detail = _("The provider gave no clear answer, so a person must decide.")
        alerts.append(Alert("warning", text, detail, status="held"))
    return sorted(alerts, key=lambda alert: alert.tone != "bad")


def weak_spots(providers: list[Provider]) -> Iterator[Alert]:
    """Why failing over might not work."""
    enabled = [provider for provider in providers if provider.enabled and provider.kind in ADAPTERS]
    if not enabled:
        yield _no_provider()
        return
    primary, *backups = enabled
    if not backups:
        detail = _("If %s fails, no mail goes out. Add or enable a second provider.") % primary
        yield Alert("warning", _("There is no backup."), detail)
    elif domains := _domains_with_one_provider(enabled):
        detail = _("Only one provider's sender domains allow it.")
        yield Alert("warning", _("Mail from %s has no backup.") % ", ".join(domains), detail)
    for backup in backups:
        if gaps := "; ".join(_gaps(_carries(primary), _carries(backup))):
            headline = _("%(backup)s cannot carry all that %(primary)s can.")
            if backup.kind == "django":  # it declares only the least that any backend carries
                headline = _("%(backup)s may not carry all that %(primary)s can.")
            headline %= {"backup": backup, "primary": primary}
            yield Alert("warning", headline, _("The difference: %s.") % gaps)
        if not is_proved(backup):
            detail = _("It has never accepted a message. Send a test mail through it.")
            if backup.last_success:
                detail = _("It last accepted a message %s. Send a test mail through it.")
                detail %= ago(backup.last_success)
            yield Alert("warning", _("%s has not been proved recently.") % backup, detail, backup)


def _no_provider() -> Alert:
    detail = _("All mail fails until you add or enable one.")
    return Alert("bad", _("No provider is enabled."), detail)


def _carries(provider: Provider) -> Capabilities:
    return provider.adapter(with_secret=False).carries


def _domains_with_one_provider(providers: list[Provider]) -> list[str]:
    general = sum(not provider.sender_domains for provider in providers)
    named = [domain for provider in providers for domain in provider.sender_domains]
    domains = [domain for domain in dict.fromkeys(named) if named.count(domain) + general == 1]
    return [*domains, _("any unlisted domain")] if general == 1 else domains


def _gaps(primary: Capabilities, backup: Capabilities) -> Iterator[str]:
    """The kinds of mail that real sites send, and that only the primary takes."""

    def is_lower(limit: str) -> bool:
        theirs, ours = getattr(backup, limit), getattr(primary, limit)
        return theirs is not None and (ours is None or theirs < ours)

    def lacks(feature: str) -> bool:
        has = [each.mime or getattr(each, feature) for each in (primary, backup)]
        return has == [True, False]

    if is_lower("max_recipients"):
        yield _("more than %d recipients") % backup.max_recipients
    if is_lower("max_size"):
        yield _("messages over %d MB") % ((backup.max_size or 0) // MB)
    if primary.mime and not backup.mime:
        yield _("signed or encrypted mail")
    if lacks("other_alternatives"):
        yield _("calendar and AMP parts")
    if lacks("no_to"):
        yield _("mail with only Cc or Bcc")
    if not primary.refused_extensions >= backup.refused_extensions:
        yield _("some types of attachment")
    if primary.anymail and not backup.anymail:
        yield _("Anymail templates and merge data")
    if primary.envelope and not backup.envelope:
        yield _("the remaining recipients of partly sent mail")
