import django
import pytest

BACKEND = "django_failover_mail.backends.EmailBackend"


@pytest.fixture
def backend(settings):
    """Put our backend in place of the test runner's locmem. With no queue, it delivers inline."""
    if django.VERSION >= (6, 1):
        settings.MAILERS = {"default": {"BACKEND": BACKEND}}
    else:
        settings.EMAIL_BACKEND = BACKEND


@pytest.fixture
def configure(settings):
    """``configure(MAX_PASSES=2)`` adds to FAILOVER_MAIL for one test."""

    def configure(**values):
        settings.FAILOVER_MAIL = {**getattr(settings, "FAILOVER_MAIL", {}), **values}

    return configure
