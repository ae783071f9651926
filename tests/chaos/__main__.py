"""The long run of `make soak`."""

import json
import signal

import click

from tests.chaos.run import KERNEL, KINDS, MIXED, soak


@click.command()
@click.option("--faults", default=500, show_default=True, help="Faults of the network.")
@click.option("--tamperings", default=160, show_default=True, help="Faults of the PEs' hosts.")
@click.option("--seed", default=1, show_default=True)
@click.option("--kernel", is_flag=True, help="Run on kernel, and not on ebpf and userspace.")
@click.option("--only", multiple=True, type=click.Choice(KINDS), help="Keep to these kinds.")
def main(faults, tamperings, seed, kernel, only):
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it cleans up
    result = soak(KERNEL if kernel else MIXED, faults, tamperings, seed, only or KINDS)
    click.echo(json.dumps(result))


if __name__ == "__main__":
    main()
