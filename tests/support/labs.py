"""Drives `netns-lab` as a user does."""

import contextlib
import json
import os
import subprocess
import sys
import uuid
from pathlib import Path

import pytest

from netns_lab.host import patience
from netns_lab.instance import Instance
from router_core.control.client import query
from tests.support.waiting import wait_until

NETNS_LAB = (sys.executable, "-m", "netns_lab")
PLANES = ("userspace", "ebpf", pytest.param("kernel", marks=pytest.mark.guest))


def unique_name():
    return f"test-{uuid.uuid4().hex[:8]}"


def netns_lab(*words, **options):
    command = [*NETNS_LAB, *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, **options)


class RunningLab:
    def __init__(self, name):
        self.name = name
        self.instance = Instance(name)

    def command(self, verb, *words, status=0):
        result = netns_lab(verb, "--name", self.name, *words)
        assert status in (None, result.returncode), result.stdout + result.stderr
        return result

    def json(self, verb):
        return json.loads(self.command(verb, "--json", status=None).stdout)

    def show(self, node, command):
        return query(self.instance.socket(node), command)

    def run(self, node, *command):
        """Quicker than `netns-lab exec`, which matters in a guest."""
        words = [*self.instance.prefix(node), *command]
        return subprocess.run(words, capture_output=True, text=True)

    def signal(self, node, number):
        nodes = self.json("status")["nodes"]
        os.kill(next(each["pid"] for each in nodes if each["name"] == node), number)

    def config(self, node):
        return Path(self.instance.node(node).config)

    def log(self, node):
        return self.instance.log(node).read_text()

    def wait(self, condition, what):
        return wait_until(condition, what, patience(120))

    def wait_healthy(self):
        self.wait(lambda: not self.json("status")["missing"], "every session")
        self.wait(lambda: self.json("check")["held"], "every expectation")


@contextlib.contextmanager
def running_lab(source, dataplane="auto"):
    lab = RunningLab(unique_name())
    try:
        lab.command("up", source, "--dataplane", dataplane, "--timeout", int(patience(300)))
        yield lab
    finally:
        lab.command("down")
