"""`gpsbl decode`, with the users file that the manual shows."""

import csv
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from click.testing import CliRunner

from gpsbl.cli import main
from gpsbl.io.sigmf.writer import SigmfWriter
from gpsbl.nr import load_uplink

MANUAL = (Path(__file__).parents[2] / "docs" / "nr.md").read_text()


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("users.toml").write_text(re.search(r"```toml\n(.*?)```", MANUAL, re.DOTALL)[1])

    def run_line(line, status=0):
        arguments = ["decode", "--users", "users.toml", *shlex.split(line)]
        result = CliRunner().invoke(main, arguments, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    return run_line


@pytest.fixture
def cell(run):
    """The uplink, each user's three payloads, and the (3, 4, 14, F) that arrive."""
    uplink, rng = load_uplink("users.toml"), np.random.default_rng(0)
    sent = [rng.integers(0, 256, (3, user.block_size // 8), np.uint8) for user in uplink.users]
    x = [
        uplink.symbols([np.unpackbits(own[index]) for own in sent], number)
        for index, number in enumerate(uplink.numbers)
    ]
    y = np.einsum("mk,nksf->nmsf", np.exp(1j * np.outer(range(4), [0.3, 2])), x)
    return uplink, sent, y + 0.05 * rng.standard_normal((*y.shape, 2)) @ [1, 1j]


def test_a_recording_gives_the_payloads_and_each_blocks_figures(run, cell):
    uplink, sent, y = cell
    samples = np.hstack([uplink.modulate(*slot) for slot in zip(y, uplink.numbers, strict=True)])
    samples = np.pad(samples, [(0, 0), (900, 900)])
    samples *= np.exp(2j * np.pi * 4000 / 7.68e6 * np.arange(samples.shape[1]))
    writer = SigmfWriter("cell", 4, {}, 7.68e6)
    writer.append(samples.T)
    writer.finish()
    output = run("cell.sigmf-meta --output out")
    assert len(re.findall(r" ok +2\d\.\d dB +(?:4,0[01]\d|3,9[89]\d) Hz +\S+ ns", output)) == 6
    assert "Warning" not in output
    for user, own in enumerate(sent):
        assert Path(f"out/user{user}.bin").read_bytes() == own.tobytes()
    assert "exists already" in run("cell.sigmf-meta --output out", 2)
    Path("users.toml").write_text(Path("users.toml").read_text().replace("3, 4, 5", "8"))
    assert "no slot was found" in run("cell.sigmf-meta --output out --force", 2)
    assert Path("out/user0.bin").exists()


def test_failed_blocks_are_marked_and_kept_apart(run, cell):
    _, sent, y = cell
    y[1, 0, 0, 0] = np.nan
    np.save("grid.npy", y)
    Path("users.toml").write_text(Path("users.toml").read_text().replace("rnti = 2", "rnti = 9"))
    output = run("grid.npy --output out --rounds 2", 1)
    assert re.search(r"User 0: 2 of 3 blocks passed .* 1 FAILED\nUser 1: 0 of 3 ", output)
    assert re.search(r"FAILED +- +- +- .*NaN", output)
    rows = list(csv.DictReader(Path("out/blocks.csv").read_text().splitlines()))
    assert [row["crc_ok"] for row in rows] == list("100010")
    assert (rows[4]["file"], int(rows[4]["first_byte"])) == ("user0.bin", sent[0].shape[1])
    assert Path("out/user0.bin").read_bytes() == sent[0][::2].tobytes()
    assert Path("out/user1.failed.bin").stat().st_size == sent[1].size
    assert not Path("out/user1.bin").exists()


def test_matlabs_grid_of_the_whole_carrier_is_read(run, cell):
    _, sent, y = cell
    whole = np.pad(np.concatenate(y, axis=1), [(0, 0), (0, 0), (24, 24)])
    scipy.io.savemat("grid.mat", {"rxGrid": whole.T})
    assert "192 subcarriers × 42 symbols × 4 antennas" in run("grid.mat --slots 2 --output out")
    assert Path("out/user1.bin").read_bytes() == sent[1][:2].tobytes()


@pytest.mark.parametrize(
    ("shape", "flags", "message"),
    [
        ((4, 14, 100), "", "the subcarriers of the users or of the whole carrier"),
        ((144, 14, 144), "", "say which, as in --axes antennas,symbols,subcarriers"),
        ((4, 14, 144), "--axes antennas,subcarriers,tones", "axes is"),
        ((4, 14, 144), "--max-lag 3", "--max-lag belongs to the search"),
    ],
)
def test_a_wrong_grid_is_refused(run, shape, flags, message):
    np.save("grid.npy", np.ones(shape, np.complex64))
    assert message in run(f"grid.npy {flags}", 2)
