import json
from datetime import date, datetime
from decimal import Decimal
from uuid import UUID

import pytest
from anymail.message import AnymailMessage
from django.utils import timezone
from django.utils.translation import gettext_lazy

from django_failover_mail.errors import InvalidMessage

from .ordinary import having, message
from .reading import rendered


def test_unset_attributes_are_absent():
    mail = rendered(message(AnymailMessage))
    assert (mail.tags, mail.metadata, mail.anymail) == ((), {}, {})


def test_values_become_json():
    values = {1: Decimal("1.50"), "id": UUID(int=1), "on": date(2024, 5, 6), "all": (1, None, 0.5)}
    mail = rendered(
        message(
            AnymailMessage,
            tags=[gettext_lazy("Yes"), 2],
            metadata=values,
            template_id=7,
            merge_data={},
            esp_extra={},
            track_opens=False,
        )
    )
    assert mail.tags == ("Yes", "2")
    assert json.loads(json.dumps(mail.metadata)) == mail.metadata
    assert mail.metadata == {
        "1": "1.50",
        "id": "00000000-0000-0000-0000-000000000001",
        "on": "2024-05-06",
        "all": [1, None, 0.5],
    }
    assert mail.anymail == {"template_id": 7, "merge_data": {}, "track_opens": False}


def test_one_tag_given_as_a_string():
    assert rendered(having(message(), tags="welcome")).tags == ("welcome",)


def test_a_subclass_may_use_the_names_for_something_else():
    mail = rendered(having(message(), tags=object(), metadata=lambda: None))
    assert (mail.tags, mail.metadata) == ((), {})


@pytest.mark.parametrize(
    ("given", "stored"),
    [
        (datetime(2030, 1, 2, 3), "2030-01-02T03:00:00+09:00"),
        (date(2030, 1, 2), "2030-01-02T00:00:00+09:00"),
        (86400, "1970-01-02T00:00:00+00:00"),
        ("tomorrow", "tomorrow"),
    ],
)
def test_send_at_is_fixed_in_the_callers_time_zone(given, stored):
    with timezone.override("Asia/Tokyo"):
        assert rendered(having(message(), send_at=given)).anymail == {"send_at": stored}


def cycle():
    value = []
    value.append(value)
    return value


@pytest.mark.parametrize("field", ["metadata", "merge_global_data"])
@pytest.mark.parametrize(
    "value",
    ["\0", {"\0": 1}, "\udc80", float("nan"), float("inf"), 2**2000, b"x", object(), cycle()],
    ids=lambda value: type(value).__name__,
)
def test_values_that_cannot_be_stored_are_refused(field, value):
    with pytest.raises(InvalidMessage, match=f"^{field}: "):
        rendered(having(message(), **{field: {"key": value}}))


def test_values_are_limited_in_size():
    with pytest.raises(InvalidMessage, match=r"^esp_extra: .*MAX_SIZE"):
        rendered(having(message(), esp_extra={"a": "x" * 5001}), max_size=5000)
