"""`python -m bench [NAME]...` prints the table of docs/performance.md."""

import os
import platform
import signal
import sys

import click

from bench import atm, edge, links, reflection, traffic
from bench.report import HEADING

BENCHMARKS = {
    "reflect": reflection.against_bird,
    "fan-out": reflection.to_many_clients,
    "peers": reflection.against_all,
    "install": edge.installing,
    "install-kernel": edge.installing_in_the_guest,
    "vrfs": edge.many_vrfs,
    "failover": edge.failing_over,
    "bfd": edge.failing_silently,
    "throughput": traffic.throughput,
    "links": links.real_links,
    "cells": atm.switching_cells,
    "up": traffic.coming_up,
}


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(BENCHMARKS)))
@click.option("--repeats", type=click.IntRange(1), default=3, show_default=True)
def main(names: tuple[str, ...], repeats: int) -> None:
    """Run the named benchmarks, or all. The exit status is 1 if a target is missed."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it cleans up
    click.echo(f"{os.cpu_count()} cores, Linux {platform.release()}, medians of {repeats}\n")
    click.echo(HEADING)
    missed = False
    for name in names or BENCHMARKS:
        for row in BENCHMARKS[name](repeats):
            click.echo(row)
            missed |= row.held is False
    sys.exit(missed)


if __name__ == "__main__":
    main()
