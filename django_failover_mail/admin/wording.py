"""How the pages put times and providers' words."""

import re
import time

from django.utils.formats import number_format
from django.utils.translation import gettext as _
from django.utils.translation import ngettext

_LINK = re.compile(r"(https?://[^\s/?#]+)[/?#]\S+", re.IGNORECASE)


def without_links(text: str) -> str:
    """Cut each link down to its host: a spam filter's reply may quote a reset link."""
    return _LINK.sub(r"\1/…", text)


def span(seconds: float) -> str:
    if seconds < 1:
        return _("%d ms") % round(max(seconds, 0) * 1000)
    if seconds < 10:
        return _("%s s") % number_format(round(float(seconds), 1))
    if seconds < 120:
        return _("%s s") % round(seconds)
    if seconds < 2 * 3600:
        return _("%d min") % round(seconds / 60)
    if seconds < 48 * 3600:
        return _("%d h") % round(seconds / 3600)
    days = round(seconds / 86400)
    return ngettext("%d day", "%d days", days) % days


def from_now(timestamp: float) -> str:
    ahead = timestamp - time.time()
    return _("in %s") % span(ahead) if ahead >= 1 else ago(timestamp)


def ago(timestamp: float) -> str:
    age = time.time() - timestamp
    return _("just now") if age < 10 else _("%s ago") % span(age)
