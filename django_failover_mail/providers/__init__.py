"""One adapter for each kind of provider."""

from .base import Account, Adapter, CredentialCheck
from .smtp import SMTP

__all__ = ["ADAPTERS", "Account", "Adapter", "CredentialCheck"]

ADAPTERS: dict[str, type[Adapter]] = {adapter.kind: adapter for adapter in (SMTP,)}
