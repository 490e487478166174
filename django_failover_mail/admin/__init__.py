"""The operator's console, in the stock Django admin."""

from .domains import DomainCheckAdmin
from .messages import MessageAdmin
from .providers import ProviderAdmin

__all__ = ["DomainCheckAdmin", "MessageAdmin", "ProviderAdmin"]
