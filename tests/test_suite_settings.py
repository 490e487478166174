"""A run must be on the database that was asked for, or it proves nothing about it."""

import runpy
from pathlib import Path

import pytest
from django.core.exceptions import ImproperlyConfigured


def engine(monkeypatch, url):
    monkeypatch.setenv("TEST_DATABASE_URL", url)
    settings = runpy.run_path(Path(__file__).with_name("settings.py"))
    return settings["DATABASES"]["default"]["ENGINE"].removeprefix("django.db.backends.")


@pytest.mark.parametrize(
    ("url", "expected"),
    [("", "sqlite3"), (" Postgres://db/test\n", "postgresql"), ("mariadb://db/test", "mysql")],
)
def test_the_url_chooses_the_database(monkeypatch, url, expected):
    assert engine(monkeypatch, url) == expected


def test_an_unknown_scheme_is_refused(monkeypatch):
    with pytest.raises(ImproperlyConfigured, match="TEST_DATABASE_URL"):
        engine(monkeypatch, "pgsql://db/test")
