import re

from router_core.config.draft import Draft
from router_core.config.table import CONFIG, Do, Set


def _release(config: Draft, line: int, negated: bool, text: str = "") -> None:
    if not negated and (release := re.match(r"([0-9]{1,3})\.[0-9]", text)):
        config.set("release", int(release[1]), line)


CONFIG.add(
    Set("hostname <hostname:name>", "The router's name, and that of its control socket"),
    Do(
        "version [<text:text>]",
        "The IOS that saved the file. From 16 on, OSPF redistributes subnets unasked",
        _release,
    ),
)
