import time

import numpy as np
import pytest

from gnuradio import blocks, channels, gpsbl, gr
from gpsbl.model import Rapp


def gaussian(*shape, seed=0):
    parts = np.random.default_rng(seed).standard_normal((*shape, 2)) / np.sqrt(2)
    return (parts @ [1, 1j]).astype(np.complex64)


@pytest.mark.parametrize("frames", [1, 103, 1500])
def test_the_pilot_source_sends_exactly_its_frames(stream, frames):
    (out,) = stream(gpsbl.pilot_source(3, 8, root=3, frames=frames))
    pilots = out.items.reshape(frames, 3, 8)
    assert (pilots == pilots[0]).all()
    np.testing.assert_allclose(pilots[0] @ pilots[0].conj().T, np.eye(3) * 8 / 3, atol=1e-5)


def test_the_frame_rate_holds_frames_back_and_loses_none(stream):
    begun = time.monotonic()
    (out,) = stream(gpsbl.pilot_source(frames=5, frame_rate=10))
    assert time.monotonic() - begun > 0.34
    assert len(out.items) == 5


def test_sidon_shifts_keep_third_order_products_off_other_users(stream):
    def crosstalk(shifts):
        (out,) = stream(gpsbl.pilot_source(4, 19, shifts=shifts, frames=1))
        p = out.items.reshape(4, 19)
        products = np.abs(np.einsum("an,bn,cn,dn->abcd", p, p, p.conj(), p.conj())) > 1e-3
        return products.sum() - (2 * 4**2 - 4)

    assert crosstalk("sidon") == 0 < crosstalk("consecutive")


@pytest.mark.parametrize("taps", [1, 3])
def test_the_channel_convolves_with_the_truth_that_it_puts_out(stream, taps):
    x = gaussian(41, 2, 9)
    z, truth = stream(gpsbl.mimo_channel(6, 2, 9, taps=taps, array=(2, 3)), x, outputs=2)
    h = truth.items.reshape(41, 6, 2, taps)
    for frame, antenna in np.ndindex(41, 6):
        expected = sum(np.convolve(h[frame, antenna, k], x[frame, k])[:9] for k in range(2))
        np.testing.assert_allclose(z.items[frame, 9 * antenna :][:9], expected, atol=1e-5)
    assert np.mean(np.abs(h) ** 2) * taps == pytest.approx(1, rel=0.25)


def test_the_channel_follows_its_seed_and_holds(stream):
    def truths(**options):
        return stream(gpsbl.mimo_channel(4, 1, 1, **options), np.ones((9, 1)), outputs=2)[1].items

    np.testing.assert_array_equal(truths(hold=3), np.repeat(truths()[:3], 3, axis=0))
    assert not np.allclose(truths(), truths(seed=1))


def test_the_channel_draws_rows_of_a_file(stream, tmp_path):
    np.save(tmp_path / "rows.npy", 1e-6 * np.array([[1, 1j], [-1, 1]]))
    block = gpsbl.mimo_channel(2, 1, 1, channels=str(tmp_path / "rows.npy"))
    _, truth = stream(block, np.ones((20, 1)), outputs=2)
    assert {tuple(row.round(5)) for row in truth.items} == {(1, 1j), (-1, 1)}


def test_the_cubic_lna_equals_gnu_radios_third_order_distortion(stream, run_flowgraph):
    z = gaussian(200, 4, 8)
    top_block, sink = gr.top_block(), blocks.vector_sink_c()
    stock = channels.distortion_3_gen(-0.5 / 10**0.7)
    top_block.connect(blocks.vector_source_c(z.ravel().tolist()), stock, sink)
    run_flowgraph(top_block)
    block = gpsbl.lna(4, 8)
    block.set_alpha(0.5)
    (out,) = stream(block, z)
    # The stock block can drop the end of a stream.
    np.testing.assert_allclose(out.items.ravel()[:1000], sink.data()[:1000], atol=1e-5)


@pytest.mark.parametrize("amplifier", ["rapp", "saleh", "table"])
def test_an_amplifier_is_1_db_down_at_its_1_db_point(stream, tmp_path, amplifier):
    if amplifier == "table":
        amplifier = tmp_path / "sweep.csv"
        rows = [f"{p},{p + 30 - 10 * np.log10(1 + 10 ** (p / 10)):.4f}" for p in range(-50, 6)]
        amplifier.write_text("\n".join(["Input power (dBm),Output power (dBm)", *rows]))
    block = gpsbl.lna(1, 2, amplifier=amplifier)
    block.set_p1db_db(5)
    z = np.array([[1e-3, 10 ** (5 / 20)]])
    (out,) = stream(block, z)
    np.testing.assert_allclose(20 * np.log10(np.abs(out.items / z)), [[0, -1]], atol=0.02)


def test_the_spread_gives_each_antenna_its_own_fixed_coefficient(stream):
    (out,) = stream(gpsbl.lna(500, 2, alpha=0.1, backoff_db=0, spread=0.2), np.ones((3, 500, 2)))
    a = 1 - out.items.real.reshape(3, 500, 2)
    assert (a == a[:1, :, :1]).all()
    assert (a.mean(), a.std()) == pytest.approx((0.1, 0.02), rel=0.1)


def test_the_curve_port_rebuilds_the_amplifier(stream):
    z = gaussian(1, 50, 20)
    out, curve = stream(gpsbl.lna(50, 20, amplifier="saleh"), z, outputs=2)
    np.testing.assert_allclose(
        gpsbl.decode_curve(curve.items[0])(z.ravel()), out.items[0], atol=2e-4
    )
    _, curve = stream(gpsbl.lna(50, 20, amplifier=Rapp(0, 3)), z, outputs=2)
    np.testing.assert_allclose(gpsbl.decode_curve(curve.items[0])(z), Rapp(0, 3)(z), atol=2e-3)


def test_the_noise_is_white_at_the_set_level(stream):
    block = gpsbl.noise(8, 25, snr_db=0, users=4)
    block.set_snr_db(10)
    (out,) = stream(block, np.ones((200, 8, 25)))
    rows = (out.items - 1).reshape(200, 8, 25).transpose(1, 0, 2).reshape(8, -1)
    np.testing.assert_allclose(rows @ rows.conj().T / 5000 * 40, np.eye(8), atol=0.06)


def test_the_adc_gives_signs_or_clipped_levels_and_keeps_nan(stream):
    y = np.array([[0.1 - 0.6j, -9 + 9j, np.nan]])
    (signs,) = stream(gpsbl.adc(1, 3), y)
    (levels,) = stream(gpsbl.adc(1, 3, bits=2, step=0.5), y)
    np.testing.assert_array_equal(signs.items[0, :2], [1 - 1j, -1 + 1j])
    np.testing.assert_array_equal(levels.items[0, :2], [0.25 - 0.75j, -0.75 + 0.75j])
    assert np.isnan(signs.items[0, 2])


def test_the_combiner_applies_the_conjugate_transpose(stream):
    q, y = gaussian(6, 4, seed=1), gaussian(7, 6, 5)
    (out,) = stream(gpsbl.analog_combiner(q, 5), y)
    expected = np.einsum("mr,fmn->frn", q.conj(), y)
    np.testing.assert_allclose(out.items.reshape(7, 4, 5), expected, atol=1e-5)


def test_the_dft_combiner_catches_the_multipath_sector(stream):
    _, truth = stream(gpsbl.mimo_channel(32, 1, 1), np.ones((200, 1)), outputs=2)
    caught = truth.items @ gpsbl.dft_combiner(32, 25).conj()
    assert 0.98 < np.sum(np.abs(caught) ** 2) / np.sum(np.abs(truth.items) ** 2) <= 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gpsbl.pilot_source(20, 19), "K ≤ N"),
        (lambda: gpsbl.pilot_source(frames=-1), "frames is -1"),
        (lambda: gpsbl.mimo_channel(array=(8, 8)), "64 antennas"),
        (lambda: gpsbl.mimo_channel(channels="missing.npy"), "missing.npy"),
        (lambda: gpsbl.lna(amplifier="rap"), "did you mean 'rapp'"),
        (lambda: gpsbl.lna(amplifier="missing.csv"), "missing.csv"),
        (lambda: gpsbl.lna().set_alpha(-1), "alpha is -1"),
        (lambda: gpsbl.noise(0), "antennas is 0"),
        (lambda: gpsbl.noise(snr_db=np.nan), "snr_db is nan"),
        (lambda: gpsbl.adc(bits=9), "bits is 9"),
        (lambda: gpsbl.analog_combiner(np.ones((4, 2))), "rank 1"),
    ],
)
def test_a_bad_setting_is_named_when_the_block_is_made(make, message):
    with pytest.raises((ValueError, OSError), match=message):
        make()
