"""An ordinary project's settings. The part about mail comes first."""

import os
from pathlib import Path

import django

INSTALLED_APPS = [
    "django_failover_mail",
    "django_rq",
    "django.contrib.admin",
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.messages",
    "django.contrib.sessions",
    "django.contrib.staticfiles",
]

if django.VERSION >= (6, 1):
    MAILERS = {"default": {"BACKEND": "django_failover_mail.backends.EmailBackend"}}
else:
    EMAIL_BACKEND = "django_failover_mail.backends.EmailBackend"

DEFAULT_FROM_EMAIL = "Example Shop <shop@example.com>"
RQ_QUEUES = {"default": {"URL": os.environ.get("DEMO_REDIS_URL", "redis://127.0.0.1:6379")}}

# Optional. These waits are far shorter than the defaults, so that there is something to watch.
FAILOVER_MAIL = {"PASS_DELAY": 2, "MAX_PASS_DELAY": 10, "BREAKER_COOLDOWN": 5}

HERE = Path(__file__).resolve().parent
DATABASES = {
    "default": {
        "ENGINE": "django.db.backends.sqlite3",
        "NAME": os.environ.get("DEMO_DATABASE", HERE / "db.sqlite3"),
    }
}
SECRET_KEY = os.environ.get("DEMO_SECRET_KEY", "for the example only")
DEBUG = True
ROOT_URLCONF = "example_project.urls"
STATIC_URL = "static/"
TIME_ZONE = "UTC"
MIDDLEWARE = [
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.common.CommonMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
    "django.middleware.clickjacking.XFrameOptionsMiddleware",
]
TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "DIRS": [HERE / "templates"],
        "APP_DIRS": True,
        "OPTIONS": {
            "context_processors": [
                "django.template.context_processors.request",
                "django.contrib.auth.context_processors.auth",
                "django.contrib.messages.context_processors.messages",
            ]
        },
    }
]
