"""Turn a Django message into a :class:`Mail`, once."""

from django.core.mail import EmailMessage

from .mail import Mail


def render(email: EmailMessage, *, id_token: str, max_size: int, max_recipients: int) -> Mail:
    """Raises ``InvalidMessage``. Message-ID is ``<id_token@from_domain>`` unless one is set."""
    raise NotImplementedError
