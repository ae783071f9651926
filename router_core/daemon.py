"""What the three router commands have in common: options, start, reload and stop."""

import asyncio
import contextlib
import faulthandler
import logging
import os
import resource
import signal
import sys
from collections.abc import AsyncIterator, Callable
from functools import partial
from pathlib import Path
from typing import NoReturn

import click
import uvloop

from forwarding.plane import DataPlane, PlaneError
from forwarding.select import PLANES, Needs, check_needs, check_privileges, create_plane
from router_core import memory, state
from router_core.config import ConfigError, Problem, load
from router_core.config.model import Config
from router_core.config.timers import shortened
from router_core.control.server import ControlServer
from router_core.role import Role
from router_core.router import Router
from router_core.service.claim import claim_namespace
from router_core.service.endpoint import LOOPBACK, Endpoint, parse_endpoint
from router_core.service.journal import as_error, start_logging
from router_core.service.notify import Notifier

log = logging.getLogger("router")

RUN_DIRECTORY = Path("/run/tagswitch")


def make_command(role: Role) -> click.Command:
    @click.command(f"{role.name}-router", help=role.summary)
    @click.option(
        "--config",
        "path",
        required=True,
        type=click.Path(path_type=Path),
        help="IOS configuration.",
    )
    @click.option(
        "--socket",
        type=click.Path(path_type=Path),
        help=f"Control socket.  [default: {RUN_DIRECTORY}/HOSTNAME.sock]",
    )
    @click.option("--group", help="A group that may use the control socket, besides root.")
    @click.option("--read-group", help="A group that may run only show commands there.")
    @click.option(
        "--dataplane", type=click.Choice(("auto", *PLANES)), default="auto", show_default=True
    )
    @click.option(
        "--metrics",
        type=parse_endpoint,
        metavar="[ADDRESS:]PORT",
        help=f"Serve Prometheus metrics; on {LOOPBACK} unless an address is given.",
    )
    @click.option("--skip-unsupported", "lenient", is_flag=True, help="Run without what we lack.")
    @click.option("--short-timers", is_flag=True, help="Cut IOS's default timers short, for a lab.")
    @click.option(
        "--whole-super-packets",
        is_flag=True,
        help="Send labelled TCP uncut over veths, for a lab where none leads to a bridge.",
    )
    @click.option("--check", is_flag=True, help="Check the configuration, and change nothing.")
    @click.option("--debug", is_flag=True, help="Log in more detail.")
    @click.version_option(package_name="tagswitch")
    def command(
        path: Path,
        socket: Path | None,
        group: str | None,
        read_group: str | None,
        dataplane: str,
        metrics: Endpoint | None,
        lenient: bool,
        short_timers: bool,
        whole_super_packets: bool,
        check: bool,
        debug: bool,
    ) -> None:
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])  # until it can mean "reload"
        try:
            config = _read(path, role, lenient, short_timers)
        except ConfigError as error:
            _fail(error, 2)
        if check:
            click.echo(f"{path}: {_summary(config)}")
            return
        start_logging(debug)
        faulthandler.enable()  # the watchdog's SIGABRT then shows where the loop was stuck
        try:
            check_privileges()
            click.get_current_context().with_resource(claim_namespace())
            plane = create_plane(dataplane, _needs(config))
        except PlaneError as error:
            _fail(error, 2)
        except OSError as error:
            _fail(error, 1)
        plane.whole_super_packets = whole_super_packets
        log.info("%s: %s; forwarding on %s", path, _summary(config), plane.name)
        read = partial(_read, path.absolute(), role, lenient, short_timers)
        router = Router(config, plane, role.services, partial(_reread, path, read, plane))
        socket = socket or RUN_DIRECTORY / f"{config.hostname}.sock"
        router.state_file = socket.absolute().with_suffix(".state")
        # Only a daemon that did not stop cleanly leaves its socket behind.
        if state.lost(router.state_file, killed=os.path.exists(socket)):
            router.labels.avoid_forgotten()
        server = ControlServer(router, role.commands, socket, group, read_group)
        try:
            uvloop.run(_serve(router, server, role, metrics))
        except (PlaneError, OSError) as error:
            _fail(error, 1)

    return command


def _needs(config: Config) -> Needs:
    guarded = any(each.vrf and each.bgp_forwarding for each in config.interfaces.values())
    return Needs(guarded, bool(config.mpls.largest_initial))


def _read(path: Path, role: Role, lenient: bool, short_timers: bool) -> Config:
    config = load(path, role.name, lenient)
    for problem in config.missing:
        log.warning("left out: %s", problem)
    return shortened(config) if short_timers else config


def _reread(path: Path, read: Callable[[], Config], plane: DataPlane) -> Config:
    config = read()
    try:
        check_needs(plane, _needs(config))
    except PlaneError as error:
        raise ConfigError([Problem(str(path), 0, str(error))]) from None
    return config


def _summary(config: Config) -> str:
    return f"valid, {config.skipped} lines with no bearing on routing skipped"


def _fail(error: Exception, status: int) -> NoReturn:
    click.echo(as_error(getattr(error, "strerror", None) or str(error)), err=True)
    sys.exit(status)


async def _serve(
    router: Router, server: ControlServer, role: Role, metrics: Endpoint | None
) -> None:
    notifier = Notifier()
    stopping = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stopping.set)
    asyncio.get_running_loop().add_signal_handler(
        signal.SIGHUP, lambda: router.spawn(_reload(router))
    )
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)  # each VRF needs a few descriptors
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    await server.start()
    try:
        async with _exporting(router, role, metrics):
            await router.start()
            router.spawn(memory.look_after())
            router.spawn(notifier.keep_alive())
            if notifier.supervised:
                await router.plane.settle()  # a unit ordered after this one finds the addresses
            log.info("%s is running", router.config.hostname)
            notifier.ready(f"forwarding on {router.plane.name}")
            await stopping.wait()
            log.info("stopping")
    finally:
        notifier.stopping()
        await server.stop()
        await router.stop()


@contextlib.asynccontextmanager
async def _exporting(router: Router, role: Role, endpoint: Endpoint | None) -> AsyncIterator[None]:
    if endpoint is None:
        yield
        return
    # Imported only now: most routers never pay for the library.
    from router_core.service.exporter import Exporter
    from router_core.service.metrics import Metrics

    metrics = Metrics(router, role.name)
    exporter = Exporter(endpoint, metrics.page)
    await exporter.start()
    router.spawn(metrics.time_the_loop())
    try:
        yield
    finally:
        await exporter.stop()


async def _reload(router: Router) -> None:
    await router.started.wait()
    try:
        await router.reload()
    except ConfigError as error:
        log.error("not reloading:\n%s", error)
