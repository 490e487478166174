"""Measure django-failover-mail beside its peers, and print each ratio beside its target."""

import os
import platform
import signal
import sys
import time
from argparse import ArgumentParser, RawDescriptionHelpFormatter
from contextlib import ExitStack
from importlib.metadata import version
from pkgutil import resolve_name
from types import SimpleNamespace

import django
from django.db import OperationalError

from tests.redis_server import RedisServer

from .processes import Broken
from .report import Report

SCENARIOS = {
    "drain": ("draining:instant", "Drain a backlog into an instant SMTP server"),
    "slow": ("draining:slow", "Drain into an SMTP server that takes 100 ms"),
    "threads": ("draining:threads", "32 slots against 32 threads, at 100 ms"),
    "workers": ("draining:workers", "Two workers against one, at 100 ms"),
    "http": ("draining:http", "Drain into an HTTP provider"),
    "hung": ("draining:hung", "Drain while the primary hangs and its breaker is open"),
    "cost": ("cost:delivery", "What one delivery costs the database and the worker"),
    "send_mail": ("sending:single", "What send_mail costs its caller"),
    "send_mass_mail": ("sending:mass", "send_mass_mail of 10,000"),
    "idle": ("latency:idle", "From commit to provider, with an idle worker"),
    "priority": ("latency:priority", "One message behind a bulk backlog of 10,000"),
    "million": ("history:million", "With 1,000,000 finished messages and their attempts"),
    "explain": ("history:explain", "The claim query's plan at 1,000,000, on three databases"),
    "memory": ("memory:backlog", "Worker memory at backlogs of 10,000 and 100,000"),
    "large": ("memory:large", "Worker memory with messages of 20 MB"),
    "commands": ("memory:commands", "resend_failed and purge_mail at 10,000 and 100,000 rows"),
}
EPILOG = """\
scenarios:
{}

environment:
  BENCHMARK_DATABASE_URL  a PostgreSQL server (postgres://127.0.0.1/postgres)
  BENCHMARK_MYSQL_URL     a MySQL or MariaDB server, for "explain" (mysql://user@host/database)
  The run makes a database of its own on each, and drops it.

exit codes: 0 if every target is met, 1 if not""".format(
    "\n".join(f"  {name:<16}{title}" for name, (_, title) in SCENARIOS.items())
)
PACKAGES = ("django", "rq", "django-post_office", "django-mailer", "django-rq-email-backend")


def read_arguments():
    parser = ArgumentParser(
        "python -m benchmarks",
        description=__doc__,
        epilog=EPILOG,
        formatter_class=RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("names", nargs="*", metavar="SCENARIO", help="All of them, if none is named.")
    add("--runs", type=int, default=3, help="Take medians of this many runs (3).")
    add("--scale", type=float, default=1, help="Multiply every count: 0.1 for a quick try.")
    arguments = parser.parse_intermixed_args()
    arguments.names = [name.strip().lower().replace("-", "_") for name in arguments.names]
    if unknown := [name for name in arguments.names if name not in SCENARIOS]:
        parser.error(f"No scenario {unknown[0]!r}. Choose from {', '.join(SCENARIOS)}.")
    if arguments.runs < 1 or not 0 < arguments.scale <= 100:
        parser.error("--runs must be 1 or more, and --scale above 0 and at most 100.")
    return arguments


def describe(arguments, connection):
    versions = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    server = connection.pg_version
    print(f"Python {platform.python_version()}, PostgreSQL {server // 10000}.{server % 10000}")
    print(versions)
    load = os.getloadavg()[0]
    print(f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores, load {load:.1f}")
    print(f"Medians of {arguments.runs} runs, with their range. Rates are timed at the server,")
    print("from its first connection to its last answer, so no worker's start-up counts.")
    if arguments.scale != 1:
        print(f"At scale {arguments.scale:g}: a trial. The targets are meant for scale 1.")


def main():
    arguments = read_arguments()
    sys.stdout.reconfigure(line_buffering=True)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    report = Report()
    run = SimpleNamespace(
        runs=arguments.runs,
        scaled=lambda count, least=20: max(least, round(count * arguments.scale)),
        report=report,
        rates={},  # by Drain, so that scenarios share them
    )
    with ExitStack() as stack:
        os.environ["BENCHMARK_REDIS_URL"] = stack.enter_context(RedisServer()).url
        os.environ["DJANGO_SETTINGS_MODULE"] = "benchmarks.settings"
        django.setup()
        from . import stage  # it imports models

        try:
            describe(arguments, stack.enter_context(stage.database("default")))
        except OperationalError as error:
            sys.exit(f"{error}\nSet BENCHMARK_DATABASE_URL to a PostgreSQL server.")
        for name in dict.fromkeys(arguments.names or SCENARIOS):
            function, title = SCENARIOS[name]
            print(f"\n{name}: {title}")
            began = time.monotonic()
            stage.clear()
            try:
                resolve_name(f"benchmarks.scenarios.{function}")(run)
            except Broken as error:
                report.verdict(f"{name} could not be measured", False, str(error))
            print(f"        ({time.monotonic() - began:.0f} s)")
    return 1 if report.summarise() else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
