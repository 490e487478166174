"""send_mail survives outages, inline and through a real worker."""

import pytest
from django.core.mail import send_mail
from django.core.management import call_command

from django_failover_mail.models import DeliveryAttempt, Message, Provider

from ..mailing import send, statuses, trace
from ..processes import wait_until


def test_inline_mail_fails_over_with_no_redis(add_resend, add_provider):
    primary, backup = add_resend("primary", retries=1), add_provider("backup")
    primary.reply(503, times=None)

    assert send_mail("Hello", "Text", None, ["ann@example.com"]) == 1

    message = Message.objects.get()
    assert (message.status, message.provider_name) == ("sent", "backup")
    assert trace(message) == [("primary", "failed"), ("primary", "failed"), ("backup", "accepted")]
    assert [mail.recipients for mail in backup.received] == [("ann@example.com",)]


def test_a_new_order_applies_to_the_next_send(add_provider):
    add_provider("a")
    second = add_provider("b")
    assert send().provider_name == "a"
    Provider.objects.reorder([second.provider.pk])
    assert send().provider_name == "b"


def test_mail_arrives_unaided_after_every_provider_was_down(
    add_resend, add_provider, redis_server, configure, processes
):
    configure(PASS_DELAY=2, MAX_PASS_DELAY=2)
    primary, backup = add_resend("primary"), add_provider("backup")
    primary.stop()
    backup.stop()
    processes.worker()

    message = send()
    wait_until(lambda: DeliveryAttempt.objects.filter(outcome="failed").count() >= 2)
    backup.start()
    wait_until(lambda: statuses() == ["sent"])

    assert len(backup.received) == 1
    assert message.attempts.last().pass_number > 1


@pytest.mark.parametrize("count", [1, 100])
def test_send_pending_mail_delivers_without_redis(add_provider, configure, count):
    configure(DELIVERY="queue")
    server = add_provider("relay")
    for number in range(count):
        send(f"user{number}@example.com")
    assert not server.received

    call_command("send_pending_mail")

    assert statuses() == ["sent"] * count
    assert len({mail.recipients for mail in server.received}) == len(server.received) == count
