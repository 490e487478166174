"""What every kind of provider offers to the dispatcher, the admin and the commands."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

from django import forms
from django.core.exceptions import ValidationError
from django.utils.translation import gettext

from ..mime import Mail
from ..results import Result


@dataclass(frozen=True)
class Account:
    """One provider's configuration, apart from the ORM."""

    name: str
    options: Mapping[str, Any]
    timeout: float
    secret: str = field(default="", repr=False)


@dataclass(frozen=True)
class CredentialCheck:
    ok: bool | None  # None: could not tell
    detail: str


class Adapter:
    """One connection to one provider, kept alive between tries and used by one thread at a time.

    The constructor does no I/O and accepts any options; bad ones are reported by ``send``.
    """

    kind: ClassVar[str]
    label: ClassVar[str]
    # One field for each option. Its clean methods forgive pasted values or name the fault.
    options_form: ClassVar[type[forms.Form]] = forms.Form
    secret_label: ClassVar[Any] = ""
    secret_required: ClassVar[bool] = False
    # Options that decide where the secret is sent. Changing one requires entering it again.
    destination_options: ClassVar[tuple[str, ...]] = ()
    # For how many seconds a repeat with the same key sends nothing; 0 for never.
    dedupe_window: ClassVar[float] = 0

    # The server is serving this connection now. Read from other threads.
    connected = False

    def __init__(self, account: Account) -> None:
        self.account = account

    @classmethod
    def clean_options(cls, options: Mapping[str, Any]) -> dict[str, Any]:
        """The options as they should be stored, or a ``ValidationError`` keyed by option."""
        form = cls.options_form(data=dict(options))
        if unknown := [name for name in options if name not in form.fields]:
            text = gettext("Kind %(kind)s has no such option. It takes: %(known)s.")
            text %= {"kind": cls.kind, "known": ", ".join(form.fields)}
            raise ValidationError(dict.fromkeys(unknown, text))
        if not form.is_valid():
            raise ValidationError(form.errors.as_data())
        return {
            name: value for name, value in form.cleaned_data.items() if value not in (None, "", {})
        }

    def objection(self, mail: Mail) -> str:
        """Why this provider cannot carry the mail whole; empty if it can. No I/O."""
        raise NotImplementedError

    def send(self, mail: Mail, key: str) -> Result:
        """Make one try. Never raises, and the result is bounded, storable and free of secrets.

        ``key`` is header-safe and the same on every try of a message.
        """
        raise NotImplementedError

    def check(self) -> CredentialCheck:
        """Test the credentials without sending. Never raises, and tells no secret."""
        raise NotImplementedError

    def abort(self) -> None:
        """Called from another thread at the deadline: make a blocked ``send`` return now."""

    def close(self) -> None:
        """Drop the connection, promptly. Never raises."""
