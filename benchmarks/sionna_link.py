"""Compare `gridless` with Sionna's LS and LMMSE estimators, inside Sionna's own uplink.

It needs Sionna 2.2: `pip install torch sionna`, in an environment that has gr-gpsbl. Four users
send coded 16-QAM to a panel of 16 antennas through TR 38.901's urban macro channel at 3.5 GHz, at
up to 30 km/h. Every estimator sees the same slots, and feeds Sionna's LMMSE equaliser and LDPC
decoder. Sionna's LMMSE estimator is told the covariances over time, frequency and antennas, from
other drops. `gridless` is told the noise level and the panel.
"""

import time

import click
import torch
from sionna import phy
from sionna.phy import channel, mapping, nr, ofdm
from sionna.phy.channel import tr38901
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

from gpsbl.sionna import GridlessChannelEstimator

USERS, BITS, CARRIER, SPEED, BATCH = 4, 4, 3.5e9, 30 / 3.6, 4
COVARIANCE_DROPS = 48


class Uplink:
    """Draws the channels of new users."""

    def __init__(self, grid: ofdm.ResourceGrid) -> None:
        self.panel = tr38901.AntennaArray(2, 4, "dual", "cross", "38.901", CARRIER)
        handset = tr38901.Antenna("single", "V", "omni", CARRIER)
        no_loss = {"enable_pathloss": False, "enable_shadow_fading": False}
        self._model = tr38901.UMa(CARRIER, "low", handset, self.panel, "uplink", **no_loss)
        self._generate = channel.GenerateOFDMChannel(self._model, grid, normalize_channel=True)

    def __call__(self) -> torch.Tensor:
        drop = channel.gen_single_sector_topology(BATCH, USERS, "uma", max_ut_velocity=SPEED)
        self._model.set_topology(*drop)
        return self._generate(BATCH)


def covariances(h: torch.Tensor) -> list[torch.Tensor]:
    """Return those over time, frequency and antennas."""
    rows = [h.movedim(axis, 0).flatten(1).to(torch.complex128) for axis in (5, 6, 2)]
    return [(x @ x.mH / x.shape[1]).to(h.dtype) for x in rows]


def resource_grid_link(slots: int, snrs: tuple[float, ...]) -> None:
    """Print each estimator's NMSE, how well it predicts that, the block errors and the time."""
    grid = ofdm.ResourceGrid(
        14, 128, 30e3, USERS, 1, 9, (3, 4), True, "kronecker", pilot_ofdm_symbol_indices=[2, 11]
    )
    uplink, used = Uplink(grid), ofdm.RemoveNulledSubcarriers(grid)
    told = covariances(torch.cat([used(uplink()) for _ in range(COVARIANCE_DROPS // BATCH)]))
    estimators = {
        "Sionna's LS, linear interpolation": ofdm.LSChannelEstimator(grid, "lin"),
        "Sionna's LMMSE": ofdm.LMMSEChannelEstimator(grid, *told, order="t-f-s"),
        "`gridless`": GridlessChannelEstimator(grid, uplink.panel),
        "The true channel": lambda y, no: (used(h), torch.zeros(())),
    }
    encoder = LDPC5GEncoder(grid.num_data_symbols * BITS // 2, grid.num_data_symbols * BITS)
    decoder, demapper = LDPC5GDecoder(encoder), mapping.Demapper("app", "qam", BITS)
    equalizer = ofdm.LMMSEEqualizer(grid, phy.mimo.StreamManagement([[1] * USERS], 1))
    bits = mapping.BinarySource()([BATCH, USERS, 1, encoder.k])
    x = ofdm.ResourceGridMapper(grid)(mapping.Mapper("qam", BITS)(encoder(bits)))
    drops = [uplink() for _ in range(slots // BATCH)]
    print("| SNR | Estimator | NMSE | `err_var` over the error | Blocks lost | CPU a slot |")
    print("|---|---|---|---|---|---|")
    for snr_db in snrs:
        no, sums = torch.tensor(10 ** (-snr_db / 10)), dict.fromkeys(estimators, 0)
        for h in drops:
            y = channel.ApplyOFDMChannel()(x, h, no)
            for name, estimator in estimators.items():
                if h is drops[0]:
                    estimator(y[:1], no)  # The first call sets up.
                begun = time.process_time()
                h_hat, err_var = estimator(y, no)
                seconds = (time.process_time() - begun) / BATCH
                lost = (decoder(demapper(*equalizer(y, h_hat, err_var, no))) != bits).any(-1).sum()
                error = (h_hat - used(h)).abs().square().mean()
                sums[name] += torch.tensor([error, err_var.mean(), lost, seconds])
        for name, (error, predicted, lost, seconds) in sums.items():
            figures = f"{10 * torch.log10(error / len(drops)):.1f} dB | {predicted / error:.2f}"
            cost = f"{1e3 * seconds / len(drops):.0f} ms"
            print(
                f"| {snr_db:g} dB | {name} | {figures if error else ' | '} | {lost:.0f} of "
                f"{len(drops) * BATCH * USERS} | {cost if error else ''} |"
            )


def pusch_link(slots: int, snr_db: float) -> None:
    """Print the block errors of Sionna's PUSCHReceiver, with its own estimator and with ours."""
    configs = [nr.PUSCHConfig() for _ in range(USERS)]
    for port, config in enumerate(configs):
        config.carrier.subcarrier_spacing, config.carrier.n_size_grid = 30, 10
        config.dmrs.dmrs_port_set, config.dmrs.additional_position = [port], 1
    transmitter = nr.PUSCHTransmitter(configs)
    uplink, no = Uplink(transmitter.resource_grid), torch.tensor(10 ** (-snr_db / 10))
    ours = GridlessChannelEstimator(transmitter.resource_grid, uplink.panel)
    receivers = {
        "its LS": nr.PUSCHReceiver(transmitter),
        "`gridless`": nr.PUSCHReceiver(transmitter, channel_estimator=ours),
    }
    lost = dict.fromkeys(receivers, 0)
    for _ in range(slots // BATCH):
        x, bits = transmitter(BATCH)
        y = channel.ApplyOFDMChannel()(x, uplink(), no)
        for name, receiver in receivers.items():
            lost[name] += int((receiver(y, no) != bits).any(-1).sum())
    counts = ", and ".join(f"{count} with {name}" for name, count in lost.items())
    blocks = slots // BATCH * BATCH * USERS
    print(f"\nOf {blocks} blocks of MCS 14 at {snr_db:g} dB, PUSCHReceiver loses {counts}.")


@click.command(help=__doc__)
@click.option("--slots", default=24, type=click.IntRange(BATCH), show_default=True)
@click.option("--snr-db", "snrs", multiple=True, default=[-2.0, 10.0], show_default=True)
def main(slots: int, snrs: tuple[float, ...]) -> None:
    """Print the table and the line."""
    phy.config.seed = 0
    torch.set_num_threads(1)
    resource_grid_link(slots, snrs)
    pusch_link(slots, snrs[0])


if __name__ == "__main__":
    main()
