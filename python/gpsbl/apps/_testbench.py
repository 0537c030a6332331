"""The dashboard's flowgraph for a simulated link, whose truth is known."""

import math

from gnuradio.gpsbl import detector, evm_sink, nmse_sink
from gpsbl import Scenario
from gpsbl.apps._bench import DETECTORS, FRAME_RATE, Bench, Signal
from gpsbl.apps._simulation import DATA_LENGTH, connect_link, estimator_for
from gpsbl.model import Cubic

# The EVM and the BER are renewed once they cover so many frames.
STATUS_FRAMES = 8


class Testbench(Bench):
    """Simulates a scenario, and scores both branches against its channel and its symbols."""

    def __init__(self, scenario: Scenario, method: str, reference: str, order: int) -> None:
        super().__init__(method, reference)
        self.scenario, antennas, grid = scenario, scenario.antennas, scenario.grid
        self.link = link = connect_link(self, scenario, frame_rate=FRAME_RATE, order=order)
        self._nmse, self._evm, self._data_scores = {}, {}, dict[str, str]()
        ports = {("channel", "true"): link.channel, ("curve", "true"): link.curve}
        for role, name in self.methods.items():
            self.estimators[role] = estimator = estimator_for(scenario, name)
            self._nmse[role] = nmse = nmse_sink(
                antennas, scenario.users, window=3, db=True, grid=grid
            )
            self.connect(link.received, estimator, (nmse, 0))
            self.connect(link.channel, (nmse, 1))
            ports["nmse", role] = nmse, 0
            if link.data:
                detecting = detector(scenario.pilots, antennas, DATA_LENGTH, DETECTORS[role])
                self._evm[role] = evm = evm_sink(scenario.users, DATA_LENGTH, link.data.order)
                self.connect(link.data.received, detecting, (evm, 0))
                self.connect(link.data.sent, (evm, 1))
                for port in range(2):
                    self.connect((estimator, port), (detecting, port + 1))
                ports["symbols", role] = detecting, 0
        self.signal = Signal(
            grid or scenario.pilots,
            (*estimator.channel_shape, 1)[:3],
            scenario.array,
            scenario.subcarrier_spacing * grid.fft_size if grid else None,
            scenario.link.rms,
        )
        self.keep(ports)

    def scores(self, role: str) -> str:
        """Return a branch's scores over all users."""
        if (evm := self._evm.get(role)) and evm.frames >= STATUS_FRAMES:
            self._data_scores[role] = f", EVM {evm.evm_db():.1f} dB, BER {evm.ber():.2g}"
            evm.reset()
        nmse = 10 * math.log10(self._nmse[role].running_nmse())
        return f"NMSE {nmse:.1f} dB{self._data_scores.get(role, '')}"

    def set_snr_db(self, snr_db: float) -> None:
        """Change the noise."""
        self.link.noise.set_snr_db(snr_db)

    def set_alpha(self, alpha: float) -> None:
        """Change the amplifier, and tell the baseline that takes it as known."""
        self.link.lna.set_alpha(alpha)
        for estimator in self.estimators.values():
            estimator.set_cubic(Cubic.from_alpha(alpha, self.scenario.backoff_db).a)
