"""The PUSCH receiver, on slots whose channels are made here."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from gpsbl import InvalidFrameError
from gpsbl.model.noise import complex_noise
from gpsbl.nr import Pusch, PuschReceiver

SPACING = 30e3
SYMBOL_TIMES = (np.arange(14) - 6.5) * (1 + 9 / 128) / SPACING


class Cell:
    """One slot of users on 8 paths each, which have their own delays, directions and Dopplers."""

    def __init__(self, users, antennas, seed=0, doppler=0.0, offsets=0.0, delays=0.0, echo=0.0):
        self.rng = rng = np.random.default_rng(seed)
        first = min(user.first_block for user in users)
        width = 12 * (max(user.first_block + user.resource_blocks for user in users) - first)
        self.bits, self.channels = [], []
        self.signal = np.zeros((antennas, 14, width), complex)
        for user, offset, delay in np.broadcast(np.arange(len(users)), offsets, delays):
            user = users[user]
            self.bits.append(rng.integers(2, size=user.block_size))
            tones = 12 * (user.first_block - first) + np.arange(12 * user.resource_blocks)
            own = np.zeros_like(self.signal)
            for layer in user.transmit(self.bits[-1]):
                gains = np.exp(2j * np.pi * (rng.random(8) * np.c_[:antennas] + rng.random(8)))
                gains = gains * np.r_[np.ones(7), 0.3] / 7.09**0.5
                lags = delay + np.r_[rng.uniform(0, 1e-6, 7), echo]
                shifts = offset + doppler * np.cos(rng.uniform(0, np.pi, 8))
                turns = np.exp(2j * np.pi * np.outer(SYMBOL_TIMES, shifts))
                channel = (
                    gains[:, None] * turns @ np.exp(-2j * np.pi * np.outer(lags, tones * SPACING))
                )
                self.channels.append((channel, tones))
                own[..., tones] += channel * layer
            # Within a symbol, the offset makes the subcarriers leak into one another.
            ramp = np.exp(2j * np.pi * offset / SPACING * (np.arange(2048) / 2048 - 0.5))
            self.signal += np.fft.fft(np.fft.ifft(own, 2048) * ramp)[..., :width]

    def y(self, snr_db, back_off_db=None):
        values, width = self.signal, self.signal.shape[2]
        if back_off_db is not None:
            wave = np.fft.ifft(values, 4 * width)
            self.saturation = np.mean(np.abs(wave) ** 2) * 10 ** (back_off_db / 10)
            values = np.fft.fft(wave / (1 + (abs(wave) ** 2 / self.saturation) ** 2) ** 0.25)
        return values[..., :width] + complex_noise(
            self.rng, self.signal.shape, 10 ** (-snr_db / 10)
        )

    def passed(self, result):
        """Count the blocks that passed, and see that just those are right."""
        right = [np.array_equal(*pair) for pair in zip(result.bits, self.bits, strict=True)]
        assert result.crc_ok.tolist() == right
        return sum(right)

    def error(self, receiver, result):
        found = result.estimate.channel_at(receiver.starts)
        return np.mean(
            [np.mean(abs(found[:, k][..., at] - h) ** 2) for k, (h, at) in enumerate(self.channels)]
        )


def four(mcs, blocks=8, **settings):
    return [Pusch(blocks, mcs, dmrs_ports=(k,), rnti=k + 1, **settings) for k in range(4)]


def test_rounds_gain_blocks_and_never_lose_one():
    users, totals = four(14), np.zeros(4)
    receivers = [PuschReceiver(users, 8, method="ls", rounds=1)]
    receivers += [PuschReceiver(users, 8, rounds=rounds) for rounds in (1, 2, None)]
    for seed in range(4):
        cell = Cell(users, 8, seed, doppler=300)
        y = cell.y(-1)
        results = [receiver(y) for receiver in receivers]
        totals += [cell.passed(result) for result in results]
        assert (np.diff([result.crc_ok * 1 for result in results[1:]], axis=0) >= 0).all()
    assert totals[0] <= totals[1] <= totals[3] - 5
    assert totals[3] >= 14


@pytest.mark.parametrize("method", ["ls", "lmmse"])
def test_the_baselines_decode_too(method):
    cell = Cell(users := four(9), 8, doppler=300)
    result = PuschReceiver(users, 8, method=method)(cell.y(8))
    assert cell.passed(result) == 4
    assert result.estimate.channel.shape == (8, 4, 96)


def test_the_data_make_a_better_estimate_with_an_honest_error():
    cell, errors = Cell(users := four(14), 8, doppler=350), []
    y = cell.y(10)
    for rounds in (1, None):
        result = (receiver := PuschReceiver(users, 8, rounds=rounds))(y)
        errors.append(cell.error(receiver, result))
    assert errors[1] < errors[0] / 3
    assert 0.5 < result.estimate.error_var_at(receiver.starts).mean() / errors[1] < 2
    assert result.estimate.noise_var == pytest.approx(0.1, rel=0.1)
    assert abs(result.estimate.distortion(9.0)) == 9


def test_the_curve_is_learned_from_the_data():
    cell = Cell(users := four(22, mcs_table=2), 12)
    y = cell.y(24, back_off_db=2)
    result = (receiver := PuschReceiver(users, 12))(y)
    assert cell.passed(result) == 4
    assert cell.passed(PuschReceiver(users, 12, method="lmmse")(y)) == 0
    saturation = cell.saturation * (4 * 96) ** 2 / receiver.grid.fft_size
    z = saturation**0.5 * np.array([0.3, 0.6, 1, 1.5])
    expected = z / (1 + (z**2 / saturation) ** 2) ** 0.25
    np.testing.assert_allclose(result.estimate.distortion(z), expected, rtol=0.04)
    assert cell.error(receiver, result) < 2e-3


def test_an_echo_that_the_dmrs_takes_for_the_other_port_leaves_no_floor():
    cell = Cell(users := four(26, 12), 6, echo=8.5e-6)
    y = cell.y(30)
    assert cell.passed(PuschReceiver(users, 6, rounds=1)(y)) < 4
    assert cell.passed(PuschReceiver(users, 6)(y)) == 4


CELLS = {
    "side by side": [
        Pusch(n, mcs, first_block=first, mapping="B", symbols=(0, 13), dmrs_additional=2)
        for n, mcs, first in ((5, 9, 103), (12, 20, 108), (1, 4, 121), (6, 22, 124))
    ],
    "overlapping": [
        Pusch(8, 14),
        Pusch(8, 14, first_block=4, dmrs_ports=(1,), rnti=2),
        Pusch(4, 14, first_block=2, dmrs_ports=(2,), rnti=3),
        Pusch(5, 10, first_block=13, mapping="B", symbols=(7, 7)),
    ],
    "one DMRS symbol": four(19, dmrs_additional=0),
    "data beside the DMRS": [
        Pusch(6, 14, first_block=6 * (k // 2), cdm_groups=1, dmrs_ports=(k % 2,), rnti=k)
        for k in range(4)
    ],
    "two layers of type 2": [
        Pusch(4, 10, dmrs_type=2, cdm_groups=3, dmrs_length=2, dmrs_ports=(k, k + 6), rnti=k)
        for k in range(4)
    ],
}


@pytest.mark.parametrize("name", CELLS)
def test_users_have_their_own_allocations_offsets_and_timing(name):
    users, own = CELLS[name], {"offsets": [400, -500, 0, 250], "delays": [1e-6, 0, -0.7e-6, 0]}
    cell, receiver = Cell(users, 10, **own), PuschReceiver(users, 10)
    result = receiver(cell.y(15))
    assert cell.passed(result) == 4
    assert cell.error(receiver, result) < 2e-3
    rate, firsts = receiver.grid.fft_size * SPACING, np.cumsum([0] + [x.layers for x in users[:-1]])
    for layer, offset, delay in zip(firsts, *own.values(), strict=True):
        found = result.estimate.users[layer]
        assert found.frequency_offset * rate == pytest.approx(offset, abs=15)
        assert result.estimate.delay[layer] / rate == pytest.approx(delay + 0.5e-6, abs=0.4e-6)
        assert found.delay_spread / rate < 0.6e-6


def test_the_ici_of_a_large_offset_is_cancelled():
    cell = Cell(users := [Pusch(8, 27, 2, dmrs_additional=3)], 4, offsets=1700)
    y = cell.y(30)
    assert cell.passed(PuschReceiver(users, 4, rounds=1)(y)) == 0
    assert cell.passed(PuschReceiver(users, 4)(y)) == 1


@pytest.mark.parametrize("fault", ["interferer", "short interferer", "spike", "dead antenna"])
def test_faults_cost_no_block(fault):
    cell = Cell(users := four(14), 8)
    y, direction = cell.y(14), np.exp(2.5j * np.arange(8))[:, None, None]
    if fault.endswith("interferer"):
        hit = y[:, 3:11] if fault.startswith("short") else y
        hit += direction * complex_noise(cell.rng, hit.shape[1:], 10)
    elif fault == "spike":
        y[..., 48:49] += 22 * direction
    else:
        y[3] = 0
    result = (receiver := PuschReceiver(users, 8))(y)
    assert cell.passed(result) == 4
    if fault.endswith("interferer"):
        assert cell.error(receiver, result) < 0.1
        (found,) = result.estimate.report.interference.T
        assert abs(np.vdot(found, direction)) > 0.99 * np.linalg.norm(found) * 8**0.5


def test_an_image_is_undone():
    cell = Cell(users := four(27, 12), 8)
    y = cell.y(25)
    y[..., 1:] += 0.15 * np.exp(1j * np.arange(8))[:, None, None] * y[..., :0:-1].conj()
    result = PuschReceiver(users, 8, rounds=1)(y)
    assert cell.passed(result) == 4
    assert result.sinr_db.min() > 27


def test_soft_bits_and_sinr_mean_what_they_say():
    user, rng = Pusch(20, 5), np.random.default_rng(0)
    bits = rng.integers(2, size=user.block_size)
    y = user.transmit(bits) * np.c_[[1, 1j]][..., None] + complex_noise(rng, (2, 14, 240), 1.0)
    result = PuschReceiver([user], 2, rounds=1)(y)
    assert result.sinr_db[0] == pytest.approx(3, abs=0.3)
    sent = user.transmit(bits)[:, user.data_mask].T
    assert np.mean(abs(result.symbols[0] - sent) ** 2) == pytest.approx(0.5, rel=0.1)
    (llrs,) = result.llrs
    wrong = np.mean((llrs < 0) != user.code.encode(bits.astype(np.uint8)))
    assert np.mean(1 / (1 + np.exp(abs(llrs)))) == pytest.approx(wrong, rel=0.15)


def test_absent_users_and_noise_are_marked():
    users = four(4)
    cell, receiver = Cell(users[:3], 4), PuschReceiver(users, 4)
    result = receiver(cell.y(10))
    assert result.crc_ok.tolist() == [True, True, True, False]
    assert result.bits[3].shape == (users[3].block_size,)
    assert result.sinr_db[3] < -5
    assert result.rounds <= 4
    assert not receiver(complex_noise(cell.rng, (4, 14, 96))).crc_ok.any()


def test_one_block_with_one_dmrs_symbol_and_data_beside_it():
    users = [Pusch(1, 13, 2, dmrs_type=2, dmrs_additional=0, cdm_groups=1)]
    cell = Cell(users, 4, offsets=300)
    assert cell.passed(PuschReceiver(users, 4)(cell.y(25))) == 1


def test_any_scale_slot_number_and_carrier_width():
    users = [Pusch(4, 9, first_block=3)]
    cell, receiver = Cell([replace(users[0], slot=7)], 2), PuschReceiver(users, 2)
    y = cell.y(12)
    assert cell.passed(receiver(y)) == 0
    for given in y * 1e-9, y * 1e9, np.pad(y, ((0, 0), (0, 0), (36, 24))):
        result = receiver(given, slot=7)
        assert cell.passed(result) == 1
    copy = pickle.loads(pickle.dumps(result))
    np.testing.assert_allclose(copy.estimate.channel, result.estimate.channel)


@pytest.mark.filterwarnings("error")
def test_single_and_double_precision_agree_up_to_the_ends_of_their_range():
    users = four(20)
    cell, receiver = Cell(users[:3], 6, doppler=300), PuschReceiver(users, 6, rounds=3)
    y = cell.y(14, back_off_db=3)
    y[2] = 0
    exact, *others = (receiver(y * scale) for scale in (1e-20, 1e-6, 1, 3e5))
    assert exact.rounds == 3
    for result, scale in zip(others, (1e14, 1e20, 3e25), strict=True):
        assert result.crc_ok.tolist() == exact.crc_ok.tolist() == [True, True, True, False]
        np.testing.assert_allclose(result.sinr_db[:3], exact.sinr_db[:3], atol=0.02)
        found, expected = result.estimate.channel[:, :3], exact.estimate.channel[:, :3]
        np.testing.assert_allclose(found / scale, expected, atol=0.02 * abs(expected).max())


def test_bad_input_is_named():
    receiver = PuschReceiver([user := Pusch(2, 0)], 2)
    with pytest.raises(ValueError, match=r"expected \(2, 14, 24\)"):
        receiver(np.ones((2, 12, 24)))
    with pytest.raises(InvalidFrameError, match="NaN"):
        receiver(np.where(np.arange(14)[:, None] == 5, np.nan, np.ones((2, 14, 24))))
    for arguments, named in (
        ((user, 2), "list of one Pusch"),
        (([user, replace(user, rnti=2, first_block=1)], 2), "users 0 and 1 overlap"),
        (([user], 2, None, "sbl"), "method"),
        (([user], 2, None, "ls", 0), "rounds"),
    ):
        with pytest.raises(ValueError, match=named):
            PuschReceiver(*arguments)
