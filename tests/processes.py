"""Real worker processes on the test database, and waiting for what they do."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

from django.conf import settings
from django.db import connection

ROOT = Path(__file__).parent.parent
SIMPLE_WORKER = ("--worker-class", "rq.worker.SimpleWorker")


def wait_until(condition, timeout=30):
    """Return the condition's value once it is true."""
    give_up = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < give_up, f"Still false after {timeout} s."
        time.sleep(0.02)
    return value


class Processes:
    """Each process leads a group of its own, so a signal can reach a worker with its children."""

    def __init__(self, folder):
        self.folder = folder
        self.started = []

    def manage(self, *arguments, **overrides):
        """Start a management command with this test's settings, and any overrides."""
        shared = {
            name: getattr(settings, name, {}) for name in ("FAILOVER_MAIL", "RQ_QUEUES", "RQ")
        }
        shared["DATABASES"] = {"default": connection.settings_dict}
        environment = {
            **os.environ,
            "DJANGO_SETTINGS_MODULE": "tests.process_settings",
            "TEST_SETTINGS": json.dumps({**shared, **overrides}),
        }
        log = self.folder / f"process-{len(self.started)}.log"
        with log.open("w") as output:
            process = subprocess.Popen(
                [sys.executable, "-m", "django", *arguments],
                cwd=ROOT,
                env=environment,
                stdout=output,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        process.log = log
        self.started.append(process)
        return process

    def worker(self, *arguments, **overrides):
        return self.manage("rqworker", "--with-scheduler", *arguments, **overrides)

    def signal(self, process, number):
        """Signal the process and all its descendants. RQ gives each job a group of its own."""
        rows = subprocess.check_output(["ps", "-A", "-o", "pid=,ppid=,pgid="], text=True)
        rows = [tuple(map(int, row.split())) for row in rows.splitlines()]
        family = [pid for pid, _, group in rows if group == process.pid]
        for member in family:
            family += [pid for pid, parent, _ in rows if parent == member and pid not in family]
        for pid in family:
            with suppress(ProcessLookupError):
                os.kill(pid, number)

    def kill(self, process):
        self.signal(process, signal.SIGSTOP)  # so that it forks no child that would be missed
        self.signal(process, signal.SIGKILL)
        process.wait()

    def close(self):
        for process in self.started:
            self.kill(process)
            print(process.log.read_text())  # pytest shows it if the test failed
