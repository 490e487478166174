"""A short chaos run, and proof that its audit can fail."""

import subprocess
import sys
from collections import Counter

import pytest

from django_failover_mail.models import DeliveryAttempt, Message

from ..chaos.audit import audit
from ..chaos.site import address
from ..processes import ROOT


@pytest.mark.timeout(300)
def test_a_short_chaos_run_passes_its_audit():
    command = [sys.executable, "-m", "tests.chaos", "--messages", "600", "--time-limit", "200"]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)

    assert run.returncode == 0, run.stdout + run.stderr
    assert "kill worker" in run.stdout


@pytest.mark.parametrize(
    ("status", "outcomes", "copies", "flagged", "failures"),
    [
        ("sent", ["accepted"], 1, False, []),
        ("sent", ["unknown", "accepted"], 2, True, []),
        ("sent", ["accepted"], 0, False, ["lost"]),
        ("failed", ["failed"], 0, False, ["lost"]),  # it gives no reason
        (None, [], 0, False, ["lost"]),
        ("queued", [], 0, False, ["stuck"]),
        ("sent", ["pending", "accepted"], 1, False, ["stuck"]),
        ("sent", ["unknown", "accepted"], 3, True, ["duplicates without an unknown attempt"]),
        ("sent", ["unknown", "accepted"], 2, False, ["duplicates that are not flagged"]),
        ("sent", ["unknown"] * 3, 1, True, ["most unknowns from one stop"]),
        ("held", ["failed"], 1, False, ["held", "held without an unknown attempt"]),
    ],
)
def test_the_audit_names_each_fault(db, status, outcomes, copies, flagged, failures):
    if status:
        message = Message.objects.create(
            status=status, envelope_to=address(0), possibly_duplicated=flagged
        )
    for outcome in outcomes:
        DeliveryAttempt.objects.create(message=message, outcome=outcome, fault="worker")

    received = Counter([address(0)] * copies)
    figures = audit(1, received, set(), concurrency=2, may_duplicate=True, may_hold=False)

    assert [figure.name for figure in figures if figure.fails] == failures


def test_the_audit_says_why_a_message_failed(db):
    message = Message.objects.create(status="failed", envelope_to=address(0), reason="Too old.")
    message.attempts.create(pass_number=1, provider_name="smtp", outcome="unknown", fault="worker")

    figures = audit(1, Counter(), set(), concurrency=2, may_duplicate=True, may_hold=False)

    assert f"{address(0)}: Too old. [1 smtp unknown worker]" in "".join(map(str, figures))
