"""Encryption of providers' secrets at rest."""

from base64 import urlsafe_b64encode

from cryptography.fernet import Fernet, InvalidToken, MultiFernet
from django.conf import settings
from django.utils.crypto import salted_hmac
from django.views.decorators.debug import sensitive_variables

from .conf import get_settings
from .errors import UnreadableSecret

# Part of the stored format: changing it would make every stored secret unreadable.
_SALT = "django_failover_mail.encryption"


@sensitive_variables()
def _cipher() -> MultiFernet:
    # SECRET_KEY stays last in the list, so that setting ENCRYPTION_KEYS strands no secret.
    keys = (*get_settings().encryption_keys, settings.SECRET_KEY, *settings.SECRET_KEY_FALLBACKS)
    digests = (salted_hmac(_SALT, "", secret=key, algorithm="sha256").digest() for key in keys)
    return MultiFernet([Fernet(urlsafe_b64encode(digest)) for digest in digests])


@sensitive_variables()
def encrypt(secret: str) -> str:
    return _cipher().encrypt(secret.encode()).decode() if secret else ""


@sensitive_variables()
def decrypt(token: str) -> str:
    try:
        return _cipher().decrypt(token.encode()).decode() if token else ""
    except InvalidToken:
        raise UnreadableSecret(
            "The stored secret cannot be decrypted with the current keys. Enter it again, or put "
            "the old key in SECRET_KEY_FALLBACKS or FAILOVER_MAIL['ENCRYPTION_KEYS']."
        ) from None
