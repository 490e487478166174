"""The email backend."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from django.core.mail import EmailMessage
from django.core.mail.backends.base import BaseEmailBackend

from .delivery import Submission
from .errors import InvalidMessage
from .log import log_error
from .options import SendOptions


class EmailBackend(BaseEmailBackend):
    """Takes the fields of ``SendOptions``, except the key, as defaults for its messages."""

    def __init__(self, fail_silently: bool = False, **kwargs: Any) -> None:
        names = [field.name for field in fields(SendOptions) if field.name in kwargs]
        self.options = SendOptions(**{name: kwargs.pop(name) for name in names})
        if self.options.idempotency_key is not None:
            raise InvalidMessage(
                "A backend takes no idempotency_key, since it sends many messages. "
                "Use send_options() or email.failover."
            )
        super().__init__(**kwargs)
        self.fail_silently = fail_silently  # Django 6.1 refuses it as an argument

    def send_messages(self, email_messages: Sequence[EmailMessage]) -> int:
        try:
            return Submission(fail_silently=self.fail_silently).send(email_messages, self.options)
        except Exception as error:
            if not self.fail_silently:
                raise
            log_error("refused", "Mail was not sent, and fail_silently is set", error)
            return 0
