"""The states of a message."""

from django.db.models import TextChoices
from django.utils.translation import gettext_lazy as _


class Status(TextChoices):
    QUEUED = "queued", _("queued")
    SENDING = "sending", _("sending")
    SENT = "sent", _("sent")
    PARTIAL = "partial", _("partly sent")
    FAILED = "failed", _("failed")
    HELD = "held", _("held")
    CANCELLED = "cancelled", _("cancelled")
