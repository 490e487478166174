"""The web process: it sends mail singly, in batches, and in transactions that may roll back."""

from contextlib import nullcontext
from random import Random

from django.core.mail import send_mass_mail
from django.db import transaction

ROLLED_BACK = "rolled-back@example.com"


def address(number):
    return f"user{number}@example.com"


def send_all(count, seed=0, start=0, sizes=(1, 1, 1, 1, 5, 20, 50)):
    random, end = Random(seed), start + count
    while start < end:
        numbers = range(start, min(start + random.choice(sizes), end))
        with transaction.atomic() if random.random() < 0.3 else nullcontext():
            _send([address(number) for number in numbers])
        if random.random() < 0.05:
            with transaction.atomic():
                _send([ROLLED_BACK])
                transaction.set_rollback(True)
        start = numbers.stop


def _send(addresses):
    sent = send_mass_mail([("Your receipt", "Thank you.", None, [to]) for to in addresses])
    assert sent == len(addresses)
