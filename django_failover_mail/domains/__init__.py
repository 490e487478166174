"""Whether each sending domain's DNS authorises each provider."""

from .checking import check_domains
from .discovery import domains_in_use, grid, sending_domains
from .findings import Report, Verdict

__all__ = ["Report", "Verdict", "check_domains", "domains_in_use", "grid", "sending_domains"]
