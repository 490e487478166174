import logging

import pytest
from django.db import connection

from django_failover_mail import signals

SIGNALS = "message_queued attempt_finished message_sent message_failed message_held"
SIGNALS += " provider_health_changed"


@pytest.fixture
def later_passes(configure):
    """Mail may wait, and the test comes back for it with ``deliver()``."""
    configure(MAX_PASSES=30)


@pytest.fixture
def heard():
    """Each signal that fired, as (name, arguments)."""
    names = {getattr(signals, name): name for name in SIGNALS.split()}
    heard = []

    def receiver(signal, **arguments):
        name = names[signal] + (" inside a transaction" if connection.in_atomic_block else "")
        heard.append((name, arguments))

    for signal in names:
        signal.connect(receiver)
    yield heard
    for signal in names:
        signal.disconnect(receiver)


@pytest.fixture
def logged(caplog):
    """``logged("retry")`` lists our log records with that action; ``logged()`` lists all."""
    caplog.set_level(logging.DEBUG, "django_failover_mail")
    return lambda *actions: [
        record
        for record in caplog.records
        if record.name == "django_failover_mail" and (not actions or record.action in actions)
    ]
