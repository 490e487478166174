"""Django's own SMTP settings, as the configuration of a provider."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import django
from django.conf import global_settings, settings
from django.views.decorators.debug import sensitive_variables

from ..models import Provider
from .base import UsageError

SMTP_BACKEND = "django.core.mail.backends.smtp.EmailBackend"

_LEGACY = {
    "host": "EMAIL_HOST",
    "port": "EMAIL_PORT",
    "username": "EMAIL_HOST_USER",
    "password": "EMAIL_HOST_PASSWORD",
    "use_tls": "EMAIL_USE_TLS",
    "use_ssl": "EMAIL_USE_SSL",
    "timeout": "EMAIL_TIMEOUT",
    "ssl_certfile": "EMAIL_SSL_CERTFILE",
}


@dataclass(frozen=True)
class SMTPSettings:
    options: dict[str, Any]
    timeout: float | None
    password: str = field(repr=False)


@sensitive_variables()
def read_smtp_settings(alias: str | None, provider_name: str) -> SMTPSettings:
    uses_mailers = django.VERSION >= (6, 1) and _is_set("MAILERS")
    if alias and not uses_mailers:
        raise UsageError("--mailer needs the MAILERS setting, and Django 6.1 or later.")
    given = _mailer(alias) if uses_mailers else _legacy(provider_name)
    if given.get("ssl_certfile"):
        raise UsageError(
            "These settings use a client certificate, which kind smtp cannot. "
            "Use kind django with Django's SMTP backend."
        )
    if given.get("use_tls") and given.get("use_ssl"):
        raise UsageError("These settings turn on both TLS and SSL. Keep one of them.")
    security = "tls" if given.get("use_ssl") else "starttls" if given.get("use_tls") else "none"
    options = {key: given.get(key) for key in ("host", "port", "username")}
    password = str(given.get("password") or "")
    return SMTPSettings({**options, "security": security}, given.get("timeout"), password)


def _is_set(name: str) -> bool:
    return bool(settings.is_overridden(name))  # type: ignore[misc]


@sensitive_variables()
def _legacy(provider_name: str) -> dict[str, Any]:
    # A deploy script may outlive the settings. Django's defaults must not then wipe the provider.
    copied = Provider.objects.filter(name=provider_name).first()
    is_remote = copied and copied.option_values.get("host") != global_settings.EMAIL_HOST
    if is_remote and not _is_set("EMAIL_HOST"):
        raise UsageError(
            f"EMAIL_HOST is not set, so {provider_name} was left as it is. Drop --from-settings."
        )
    with warnings.catch_warnings():
        # Django 6.1 deprecates them, but reading them is how a site leaves them behind.
        warnings.filterwarnings("ignore", "The EMAIL_")
        return {name: getattr(settings, setting) for name, setting in _LEGACY.items()}


@sensitive_variables()
def _mailer(alias: str | None) -> dict[str, Any]:
    entries = {
        name: dict(entry.get("OPTIONS", {}))
        for name, entry in getattr(settings, "MAILERS", {}).items()
        if entry.get("BACKEND", SMTP_BACKEND) == SMTP_BACKEND
    }
    if not entries:
        raise UsageError(
            "MAILERS has no SMTP entry. Keep the old one under another alias, or use --option."
        )
    alias = alias.strip() if alias else next(iter(entries)) if len(entries) == 1 else "default"
    if alias not in entries:
        raise UsageError(f"Choose an SMTP entry of MAILERS with --mailer: {', '.join(entries)}.")
    return entries[alias]
