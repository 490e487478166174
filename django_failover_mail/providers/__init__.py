"""One adapter for each kind of provider."""

from .base import Account, Adapter, CredentialCheck

__all__ = ["ADAPTERS", "Account", "Adapter", "CredentialCheck"]

ADAPTERS: dict[str, type[Adapter]] = {}
