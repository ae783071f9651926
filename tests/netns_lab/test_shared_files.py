"""Labs from files that several routers share, and from files that spell out their timers."""

import pytest

from netns_lab import configs, labfile, pacing


def router(number, own="", protocol="router ospf 1"):
    link = f"interface e0\n ip address 10.0.0.{number}/24\n"
    return f"hostname R{number}\n{link}{own}\n{protocol}\nend\n"


@pytest.mark.parametrize("given", ["", "all.txt"])
def test_each_router_of_a_file_is_a_node_and_keeps_its_line_numbers(given, tmp_path):
    (tmp_path / "all.txt").write_text(router(1) + router(2, " ip nat inside"))
    lab = labfile.load(str(tmp_path / given), lenient=True)
    assert [[end.node for end in link.ends] for link in lab.links] == [["R1", "R2"]]
    assert [each.line for each in configs.read(lab.nodes["R2"], True).missing] == [10]


RIP = "router rip\n version 2\n network 10.0.0.0"


@pytest.mark.parametrize(
    ("text", "short"),
    [
        (router(1) + router(2), True),
        (router(1, " ip ospf hello-interval 10") + router(2), False),
        (router(1, " ip ospf hello-interval 7") + router(2), True),
        (router(1, "", RIP + "\n timers basic 30 180 180 240") + router(2, "", RIP), False),
    ],
)
def test_short_timers_part_no_neighbours_that_agree_on_ios(text, short, tmp_path):
    (tmp_path / "all.txt").write_text(text)
    lab = labfile.load(str(tmp_path))
    assert pacing.agreed(lab, configs.read_all(lab.routers, False)).short_timers is short


def test_a_switch_in_the_file_is_left_out(tmp_path):
    switch = "hostname S\nvlan database\n vlan 10\nexit\ninterface f1/1\n switchport mode access\n"
    (tmp_path / "all.txt").write_text(router(1) + router(2) + switch)
    assert list(labfile.load(str(tmp_path)).nodes) == ["R1", "R2"]
