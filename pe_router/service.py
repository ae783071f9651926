"""Joins the VRFs to the VPN table, and to the global one where they ask for it."""

from forwarding.plane import GLOBAL
from pe_router.exports import VrfExport
from pe_router.imports import Importer
from pe_router.leaks import Leak, both_ways
from protocols.ip import DEFAULT_ROUTE
from router_core.bgp.service import BgpService
from router_core.config.model import Config
from router_core.policy.route_maps import route_map
from router_core.rib.route import Route
from router_core.router import Router, Service

_FALLBACK = {DEFAULT_ROUTE: Route("fallback", 254, lookup=GLOBAL)}


class VpnService(Service):
    def __init__(self, router: Router) -> None:
        super().__init__(router)
        self.exports: dict[str, VrfExport] = {}
        self._bgp = router.service(BgpService)
        self._importer = Importer(self._bgp.vpn, router.ribs[GLOBAL].fib)
        self._leaks: dict[str, tuple[Leak, Leak]] = {}
        router.labels.watch(self._labels_returned)

    @property
    def settled(self) -> bool:
        return self._importer.settled

    def configure(self, config: Config) -> None:
        tables = {name: instance.table for name, instance in self._bgp.instances.items()}
        for name in self.exports.keys() - config.vrfs.keys():
            self.exports.pop(name).close()
            for leak in self._leaks.pop(name):
                leak.configure(None)
        for name, vrf in config.vrfs.items():
            if name not in self.exports:
                self.exports[name] = VrfExport(self.router, name, tables[name], self._bgp.vpn)
                self._leaks[name] = both_ways(name, tables[name], tables[GLOBAL])
            self.exports[name].configure(config)
            inward, outward = self._leaks[name]
            inward.configure(route_map(config, vrf.global_import_map))
            outward.configure(route_map(config, vrf.global_export_map))
            rib = self.router.ribs[name]
            rib.set_limit(vrf.route_limit)
            rib.replace("fallback", _FALLBACK if vrf.global_fallback else {})
        self._importer.configure(config, tables)

    async def stop(self) -> None:
        self._importer.close()

    def _labels_returned(self) -> None:
        for export in self.exports.values():
            export.export_all()
