"""One adapter for each kind of provider."""

from .base import Account, Adapter, CredentialCheck
from .django_backend import DjangoBackend
from .mailgun import Mailgun
from .postmark import Postmark
from .resend import Resend
from .sendgrid import SendGrid
from .smtp import SMTP

__all__ = ["ADAPTERS", "Account", "Adapter", "CredentialCheck"]

ADAPTERS: dict[str, type[Adapter]] = {
    adapter.kind: adapter for adapter in (SMTP, Resend, SendGrid, Postmark, Mailgun, DjangoBackend)
}
