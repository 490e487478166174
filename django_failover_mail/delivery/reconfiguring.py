"""Notice when a saved provider's configuration has changed."""

from typing import Any

from ..models import Provider
from .health import reset_breaker

_CONFIGURATION = (
    "position",
    "name",
    "kind",
    "enabled",
    "options",
    "encrypted_secret",
    "timeout",
    "sender_domains",
    "rate_limit",
    "max_connections",
)


def note_configuration(instance: Provider, raw: bool, using: str, **kwargs: Any) -> None:
    stored = Provider.objects.using(using).filter(pk=instance.pk).values(*_CONFIGURATION).first()
    current = {name: getattr(instance, name) for name in _CONFIGURATION}
    vars(instance)["_reconfigured"] = not raw and stored != current


def follow_configuration(instance: Provider, **kwargs: Any) -> None:
    """A provider that was added or corrected deserves a fresh start."""
    if vars(instance).pop("_reconfigured", False):
        reset_breaker(instance)
