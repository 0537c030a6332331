"""The scores of decoded PUSCH slots: block errors, bit errors and the error vector magnitude."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpsbl import checks as check
from gpsbl.checks import Array
from gpsbl.model import Scenario
from gpsbl.model.ofdm import OfdmGrid
from gpsbl.model.ofdm_link import OfdmLink
from gpsbl.nr import Pusch, PuschReceiver
from gpsbl.nr.slot import Slot

# DMRS type 1 has so many ports in single symbols, and twice as many in double ones.
_PORTS = 4


def slot_users(count: Any, resource_blocks: int, mcs: int, mcs_table: int = 1) -> list[Pusch]:
    """Return users on the same resource blocks, each with its own DMRS port."""
    length = 1 + (check.integer("users", count, 1, 2 * _PORTS) > _PORTS)
    return [
        Pusch(resource_blocks, mcs, mcs_table, rnti=k + 1, dmrs_ports=(k,), dmrs_length=length)
        for k in range(count)
    ]


def send(users: list[Pusch], rng: np.random.Generator) -> tuple[list[Array], Array]:
    """Return a random transport block for each user, and the (layers, 14, F) that they send."""
    bits = [rng.integers(0, 2, user.block_size) for user in users]
    return bits, np.vstack([user.transmit(own) for user, own in zip(users, bits, strict=True)])


def slot_settings(settings: dict[str, Any], resource_blocks: int) -> dict[str, Any]:
    """Return a scenario's settings with the users' DMRS for its grid."""
    if settings.get("grid") is not None:
        raise ValueError("grid is set, but slots have their own; set users and resource_blocks")
    users = slot_users(settings.get("users", _PORTS), resource_blocks, 0)
    return settings | {"grid": Slot(users).grid}


class SlotTrials:
    """Sends slots through a scenario's channels and hardware, and decodes them."""

    def __init__(
        self, scenario: Scenario, users: list[Pusch], method: str, rounds: int | None
    ) -> None:
        assert isinstance(scenario.link, OfdmLink)
        self._link, self._users = scenario.link, users
        self._receiver = PuschReceiver(users, scenario.antennas, scenario.array, method, rounds)

    def __call__(self, score: str, rng: np.random.Generator) -> tuple[float, float]:
        """Return one slot's wrong blocks, wrong bits or error energy, and the whole of that."""
        air, dmrs = np.random.default_rng(rng.integers(1 << 63)), self._receiver.grid
        bits, x = send(self._users, rng)
        grid = OfdmGrid(dmrs.fft_size, dmrs.subcarriers, x, dmrs.prefix)
        result = self._receiver(replace(self._link, grid=grid).moving_frame(air))
        if score == "evm":
            sent = x[:, self._users[0].data_mask]
            errors = np.hstack(result.symbols).T - sent
            return float(np.vdot(errors, errors).real), float(np.vdot(sent, sent).real)
        wrong = np.array(result.bits) != bits
        if score == "bler":
            wrong = wrong.any(axis=1) | ~result.crc_ok
        return float(wrong.sum()), wrong.size
