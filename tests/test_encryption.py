import pytest
from django.core.exceptions import ImproperlyConfigured

from django_failover_mail.conf import get_settings
from django_failover_mail.errors import UnreadableSecret
from django_failover_mail.models import Provider

from .mailing import send, trace


def test_a_secret_is_encrypted_at_rest(db):
    Provider.objects.create(name="a", kind="resend", secret="re_private")
    assert "re_private" not in repr(Provider.objects.values().get())
    assert Provider.objects.get().secret == "re_private"


def test_a_new_key_needs_the_old_one_beside_it(settings):
    provider = Provider(secret="re_private")
    old, settings.SECRET_KEY = settings.SECRET_KEY, "new"
    with pytest.raises(UnreadableSecret, match="SECRET_KEY_FALLBACKS"):
        _ = provider.secret
    settings.SECRET_KEY_FALLBACKS = [old]
    assert provider.secret == "re_private"


def test_a_bad_setting_does_not_put_the_keys_in_a_traceback(configure):
    configure(ENCRYPTION_KEYS=["hush"], LEAS=1)
    with pytest.raises(ImproperlyConfigured) as raised:
        get_settings()
    assert "hush" not in repr(raised.traceback[-1].locals)


def test_an_unreadable_secret_fails_over(add_resend, add_provider, settings):
    add_resend("primary")
    add_provider("backup")
    settings.SECRET_KEY = "new"
    message = send()
    assert trace(message) == [("primary", "failed"), ("backup", "accepted")]
    assert "Enter it again" in message.attempts.first().error
