import pytest


@pytest.fixture
def join(network):
    """`join(N)` makes a namespace on the one LAN."""
    switch = network.namespace("switch")
    switch.ip("link add name lan up type bridge")

    def make(number):
        space = network.namespace(f"n{number}")
        network.link(space, "eth0", switch, f"port{number}", f"10.0.0.{number}/24")
        switch.ip(f"link set port{number} master lan")
        return space

    return make
