"""Slots as samples, the search for them, and the users file."""

import numpy as np
import pytest

from gpsbl.nr import Pusch, Uplink, load_uplink
from gpsbl.nr.blocks import BlockDecoder
from gpsbl.nr.search import SlotFinder

USERS = [Pusch(6, 10, first_block=1), Pusch(4, 4, first_block=4, dmrs_ports=(2, 3), rnti=2)]


def draw(uplink, rng):
    return [rng.integers(0, 2, user.block_size) for user in uplink.users]


@pytest.mark.parametrize(("mu", "number"), [(0, 3), (1, 7), (2, 5), (2, 6)])
def test_a_slot_is_the_standards_signal(mu, number):
    """TS 38.211, 5.3.1 and 5.4, in its own unit of time."""
    spacing, carrier, unit = 15e3 * 2**mu, 3.61713e9, 1 / 30.72e6
    uplink = Uplink(USERS, resource_blocks=9, spacing=spacing, frequency=carrier)
    values = uplink.symbols(draw(uplink, np.random.default_rng(0)), number)
    symbols = np.arange(14 * 2**mu)
    prefixes = (144 / 2**mu + 16 * (symbols % (7 * 2**mu) == 0)) * unit
    windows = np.cumsum(prefixes + 1 / spacing) - 1 / spacing
    tones, expected = (12 + np.arange(84) - 54) * spacing, []
    for index, symbol in enumerate(14 * (number % 2**mu) + np.arange(14)):
        time = np.arange(-round(prefixes[symbol] * 128 * spacing), 128) / (128 * spacing)
        wave = values[:, index] @ np.exp(2j * np.pi * np.outer(tones, time)) / np.sqrt(128)
        expected.append(wave * np.exp(-2j * np.pi * carrier * windows[symbol]))
    samples = uplink.modulate(values, number)
    np.testing.assert_allclose(samples, np.hstack(expected), atol=1e-6)
    np.testing.assert_allclose(uplink.demodulate(samples, number), values, atol=1e-9)


@pytest.mark.parametrize(("spacing", "slots"), [(15e3, [2, 3, 9]), (60e3, [0, 1, 39])])
def test_slots_are_found_in_order_with_their_numbers_and_offsets(spacing, slots):
    uplink = Uplink(USERS, resource_blocks=9, spacing=spacing, frequency=1.8424e9, slots=slots)
    rng, lead = np.random.default_rng(1), 700
    x, sent = np.zeros((3, 2 * uplink.period + 2 * lead), complex), []
    for frame, number in [(frame, number) for frame in (0, 1) for number in slots]:
        if (frame, number) == (0, slots[1]):
            continue
        start, bits = lead + frame * uplink.period + uplink.start(number), draw(uplink, rng)
        samples = uplink.modulate(uplink.symbols(bits, number), number)
        x[:, start : start + samples.shape[1]] = samples
        sent.append((start, number, bits))
    x[1:] = np.roll(x[1:], 2, axis=1)
    offsets = np.array([1.3, 1.31, 1.31]) * spacing
    x *= np.exp(2j * np.pi * np.outer(offsets / uplink.sample_rate, np.arange(x.shape[1])))
    y = np.exp(1j * np.outer(range(4), [0.3, 1.9, -1.5])) @ x
    y += 0.05 * rng.standard_normal((4, 2 * x.shape[1])).view(complex)

    finder, decode = SlotFinder(uplink, 4), BlockDecoder(uplink, 4)
    finder.warn = (warnings := []).append
    found = [s for piece in np.array_split(y, 7, axis=1) for s in finder.push(piece)]
    found += finder.finish()
    assert [slot.number for slot in found] == [number for _, number, _ in sent]
    assert (finder.counts.frames, finder.counts.cut_frames, finder.diagnose()) == (5, 0, None)
    (warning,) = warnings
    assert warning.startswith("slots are missing")
    assert warning.endswith(f" to {found[1].start}")
    for slot, (start, _, bits) in zip(found[-2:], sent[-2:], strict=True):
        for block in decode(slot.y, slot.number, slot.frequency_offset, slot.clipped):
            assert block.crc_ok
            assert block.payload == np.packbits(bits[block.user]).tobytes()
            assert block.frequency_offset == pytest.approx(offsets[block.user], abs=spacing / 500)
            arrival = slot.start + block.arrival * uplink.sample_rate
            assert arrival == pytest.approx(start + 2 * block.user, abs=0.3)


def two_radio_frames():
    """Return an uplink of three slot numbers, four antennas' samples with DC, and the starts."""
    uplink, rng = Uplink(USERS, resource_blocks=9, slots=[0, 7, 19]), np.random.default_rng(2)
    x, starts = np.zeros((3, 2 * uplink.period + 1400), complex), []
    for frame, number in [(frame, number) for frame in (0, 1) for number in uplink.numbers]:
        starts.append(start := 700 + frame * uplink.period + uplink.start(number))
        samples = uplink.modulate(uplink.symbols(draw(uplink, rng), number), number)
        x[:, start : start + samples.shape[1]] = samples
    y = np.exp(1j * np.outer(range(4), [0.3, 1.9, -1.5])) @ x + 0.5
    return uplink, y + 0.05 * rng.standard_normal((4, 2 * x.shape[1])).view(complex), starts


def test_slots_stay_in_order_while_those_of_one_number_are_in_doubt(monkeypatch):
    uplink, y, _ = two_radio_frames()
    finder = SlotFinder(uplink, 4)
    finder.warn = (warnings := []).append
    monkeypatch.setattr(finder._finders[0]._resolver, "_doubt", lambda *_: "in doubt")
    found = [slot for piece in np.array_split(y, 9, axis=1) for slot in finder.push(piece)]
    assert [slot.number for slot in found + finder.finish()] == [0, 7, 19] * 2
    assert warnings == ["in doubt"]


def test_all_slot_numbers_share_the_spurs_and_the_gaps_however_the_stream_is_cut():
    uplink, y, starts = two_radio_frames()
    y[3], runs = np.roll(y[3], 40), []
    for pieces in 1, 23:
        finder, found = SlotFinder(uplink, 4), []
        for stretch in np.split(y, [starts[4] + 900], axis=1):
            found += [s for x in np.array_split(stretch, pieces, axis=1) for s in finder.push(x)]
            found += finder.gap()
        assert [slot.number for slot in found] == [0, 7, 19, 0, 19]
        early = np.delete(starts, 4) - [slot.start for slot in found]
        assert ((early >= 0) & (early <= uplink.grid(0).prefix)).all()
        assert (finder.counts.frames, finder.counts.gaps) == (5, 2)
        assert finder.counts.cut_frames
        for slot in found:
            assert slot.lags == pytest.approx((0, 0, 0, 40), abs=1)
            np.testing.assert_allclose(slot.removed.dc, 0.5, atol=0.05)
        runs.append([slot.y for slot in found])
    np.testing.assert_array_equal(*runs)


USER = "[[user]]\nresource_blocks = 4\nmcs = 3\n"


def test_a_recording_fills_in_what_the_file_leaves_out(tmp_path):
    (file := tmp_path / "users.toml").write_text(f"[carrier]\nresource_blocks = 51\n{USER}")
    uplink = load_uplink(file, 23.04e6, 3.5e9)
    assert (uplink.fft_size, uplink.frequency, uplink.users) == (768, 3.5e9, (Pusch(4, 3),))
    with pytest.raises(ValueError, match=r"has 20 MS/s.*need 19\.2 MS/s"):
        load_uplink(file, 20e6)
    file.write_text(f"[carrier]\nfrequency = 0\nslots = 'all'\n{USER}", encoding="utf-16")
    uplink = load_uplink(file, None, 3.5e9)
    assert (uplink.frequency, uplink.numbers) == (0, tuple(range(20)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[carrier]", "there is no user"),
        ("mcs = 3", "mcs is at the top"),
        (USER.replace("user", "users"), "did you mean 'user'"),
        ("[[user]]\nmcs = 3", "user 0 lacks resource_blocks"),
        (USER + "dmrs_port = [1]", "did you mean 'dmrs_ports'"),
        (USER + USER.replace("3", "29"), "for user 1, mcs of mcs_table 1 is 29"),
        (USER + USER, "users 0 and 1 overlap"),
        (USER + USER + "slot = 1", r"slot numbers \[0, 1\]"),
        (USER + "[carrier]\nspacing = 30", "spacing is 30;.*in hertz"),
        (USER + "[carrier]\nfrequency = 3.5", "frequency is 3.5;.*in hertz"),
        (USER + "[carrier]\nresource_blocks = 3", "the carrier's resource_blocks is 3"),
        (USER + "[carrier]\nslots = [20]", "slots is 20"),
        ("format_version = 2\n" + USER, "format version 2"),
        (USER + "mapping = A", "not TOML.*straight quotes"),
    ],
)
def test_a_wrong_file_is_named_with_its_cause(tmp_path, text, message):
    (file := tmp_path / "users.toml").write_text(text)
    with pytest.raises(ValueError, match=f"users.toml.*{message}"):
        load_uplink(file)
