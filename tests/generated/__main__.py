"""The generated networks of `make soak`."""

import multiprocessing
import signal
import sys
import tempfile
import time
from pathlib import Path

import click

from tests.generated.launcher import Launcher
from tests.generated.run import PATIENCE, hold
from tests.generated.steps import plan


@click.command(context_settings={"show_default": True})
@click.option("--seed", default=1, help="The first network's; the others count on from it.")
@click.option("--count", default=1, help="Networks.")
@click.option("--jobs", default=1, type=click.IntRange(1), help="Networks at a time.")
@click.option("--steps", default=3, help="Reloads, cuts, kills and clears in each.")
@click.option("--patience", default=PATIENCE, help="Seconds for the laws to hold after a step.")
@click.option(
    "--keep",
    default=Path(tempfile.gettempdir(), "tagswitch-generated"),
    type=click.Path(path_type=Path),
    help="Where a failure leaves its lab.",
)
def main(seed, count, jobs, steps, patience, keep):
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it cleans up
    context = multiprocessing.get_context("fork")
    taken, passed = context.Value("i", 0), context.Array("b", count)

    def work():
        for number in signal.SIGINT, signal.SIGTERM:
            signal.signal(number, _end_once)
        with Launcher() as first, Launcher() as second:
            while True:
                with taken.get_lock():
                    index, taken.value = taken.value, taken.value + 1
                if index >= count:
                    return
                own, began = seed + index, time.monotonic()
                try:
                    hold(own, plan(own, steps), (first, second), keep, patience)
                except AssertionError as error:
                    click.echo(error)
                else:
                    passed[index] = True
                    click.echo(f"seed {own} passed in {time.monotonic() - began:.0f} s")

    workers = [context.Process(target=work) for _ in range(min(jobs, count))]
    for worker in workers:
        worker.start()
    try:
        for worker in workers:
            worker.join()
    finally:
        for worker in workers:
            worker.terminate()
    failed = [str(seed + index) for index in range(count) if not passed[index]]
    click.echo(f"{count - len(failed)} of {count} networks passed")
    if failed:
        sys.exit(f"failed: {' '.join(failed)}")


def _end_once(*_):
    """A second signal would cut the cleaning up short."""
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, lambda *_: None)
    sys.exit(1)


if __name__ == "__main__":
    main()
