"""The operator's console, in the stock Django admin."""

from .messages import MessageAdmin
from .providers import ProviderAdmin

__all__ = ["MessageAdmin", "ProviderAdmin"]
