"""Soft bits and the LDPC decoder, against plain references."""

import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from gpsbl.model.noise import complex_noise
from gpsbl.nr import Pusch
from gpsbl.nr.decoder import TransportDecoder
from gpsbl.receiver import Qam


def noisy(user, snr_db, rng):
    """Return a block, and the LLRs of its coded bits."""
    bits, snr = rng.integers(2, size=user.block_size), 10 ** (snr_db / 10)
    sent = user.transmit(bits)[:, user.data_mask].T
    llrs = user.qam.llrs(sent + complex_noise(rng, sent.shape, 1 / snr), snr)
    return bits, llrs.ravel() * (1 - 2.0 * user.scrambling)


@pytest.mark.parametrize(("order", "labelling"), [(4, "nr"), (16, "gray"), (256, "nr")])
def test_soft_bits_and_symbols_are_sums_over_the_points(order, labelling):
    qam, rng = Qam(order, labelling=labelling), np.random.default_rng(0)
    y, precision = complex_noise(rng, (3, 101)), rng.uniform(1, 9, (3, 101))
    prior = rng.normal(0, 2, (3, 101, qam.bits))
    bits = np.arange(order)[:, None] >> np.arange(qam.bits)[::-1] & 1
    metric = -precision[..., None] * np.abs(y[..., None] - qam.points) ** 2 - prior @ bits.T
    zeros, ones = (logsumexp(metric[..., None], axis=2, b=bits == b) for b in (0, 1))
    np.testing.assert_allclose(qam.llrs(y, precision, prior), zeros - ones - prior, atol=1e-3)
    density = logsumexp(metric + prior @ bits.T, axis=2) + np.log(precision)
    np.testing.assert_allclose(qam.log_likelihood(y, precision), density, atol=1e-3)
    chances, (mean, variance) = softmax(metric, axis=2), qam.moments(prior, y, precision)
    np.testing.assert_allclose(mean, chances @ qam.points, atol=1e-4)
    np.testing.assert_allclose(variance + abs(mean) ** 2, chances @ abs(qam.points) ** 2, atol=1e-4)


@pytest.mark.parametrize(("mcs", "snr_db"), [(0, -8), (14, 5), (27, 16)])
def test_iterations_are_those_of_sum_product(mcs, snr_db, sum_product):
    user = Pusch(6, mcs)
    _, llrs = noisy(user, snr_db, np.random.default_rng(0))
    llrs = np.clip(llrs, -9, 9)
    decoder, expected = TransportDecoder(user.code), sum_product(user.code, llrs, 3)
    decoder(llrs, 1)
    for decoded in decoder(llrs, 2, resume=True), decoder(llrs, 3):
        np.testing.assert_allclose(decoded.posterior, expected[user.code.positions], atol=0.02)
        np.testing.assert_allclose(decoded.extrinsic, decoded.posterior - llrs, atol=1e-4)


@pytest.mark.parametrize(("mcs", "snr_db"), [(2, -3.9), (24, 15.5)])
def test_stopping_early_costs_less_than_a_seventh_of_a_decibel(mcs, snr_db, sum_product):
    user, ours, theirs = Pusch(4, mcs), 0, 0
    decoder = TransportDecoder(user.code)
    for seed in range(30):
        bits, llrs = noisy(user, snr_db - 0.14, np.random.default_rng(seed))
        theirs += ((sum_product(user.code, llrs)[: len(bits)] < 0) == bits).all()
        ours += decoder(noisy(user, snr_db, np.random.default_rng(seed))[1]).crc_ok
    assert 3 <= theirs <= 27
    assert ours >= theirs


@pytest.mark.parametrize(
    ("user", "snr_db"),
    [
        (Pusch(1, 0), 0),  # The smallest lifting sizes, and a buffer that repeats.
        (Pusch(273, 0), -5),  # Several blocks of the second base graph.
        (Pusch(273, 27, 2, dmrs_ports=(0, 1)), 28),
    ],
)
def test_blocks_come_back_and_decoding_stops_early(user, snr_db):
    bits, llrs = noisy(user, snr_db, np.random.default_rng(0))
    decoded = TransportDecoder(user.code)(llrs)
    assert decoded.crc_ok
    np.testing.assert_array_equal(decoded.bits, bits)
    assert decoded.iterations <= 10 * user.code.blocks


def test_a_block_that_passes_before_all_checks_hold_gives_its_codeword():
    user = Pusch(6, 4)
    bits = np.random.default_rng(0).integers(2, size=user.block_size, dtype=np.uint8)
    coded = user.code.encode(bits)
    llrs = 5.0 - 10 * coded
    llrs[user.code.positions.argmax()] *= -4  # A parity bit that only one check sees.
    decoded = TransportDecoder(user.code)(llrs)
    assert decoded.crc_ok
    np.testing.assert_array_equal(decoded.posterior < 0, coded)


def test_one_lost_code_block_fails_the_transport_block():
    user = Pusch(40, 20)
    bits, llrs = noisy(user, 20, np.random.default_rng(0))
    decoder, erased = TransportDecoder(user.code), np.arange(len(llrs)) >= len(llrs) * 2 // 3
    decoded = decoder(llrs * ~erased)
    assert user.code.blocks == 3
    assert not decoded.crc_ok
    np.testing.assert_array_equal(decoded.bits[:8000], bits[:8000])
    # The code blocks that passed are kept, whatever comes for them later.
    decoded = decoder(llrs * erased, resume=True)
    assert decoded.crc_ok
    np.testing.assert_array_equal(decoded.bits, bits)


@pytest.mark.parametrize("scale", [0, 1e-6, 1e-2, 100])
def test_silence_and_noise_are_no_block_of_zeros(scale):
    for user in Pusch(1, 0), Pusch(8, 20):
        llrs = np.random.default_rng(0).normal(0, scale, len(user.code.positions))
        decoded = TransportDecoder(user.code)(llrs)
        assert not decoded.crc_ok
        assert np.isfinite(decoded.posterior).all()
