"""What an estimator returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from gpsbl import checks as check
from gpsbl.checks import Array
from gpsbl.estimators.core.paths import UserPaths
from gpsbl.estimators.core.report import Report
from gpsbl.estimators.core.summary import residual_in_words, summary
from gpsbl.estimators.core.user import Sounding, User, tap_delays
from gpsbl.wording import counted

Curve = Callable[[Array], Array]
# Without a report, a user is present if its power exceeds its error by so many standard deviations.
_HEARD = 4.0


def checked_starts(starts: Any) -> Array:
    """Return a list of times in samples as an array."""
    times = check.complex_array("starts", starts)
    if times.ndim != 1 or times.imag.any() or not np.isfinite(times).all():
        raise ValueError(
            f"starts has shape {times.shape}; expected a list of finite real times in samples"
        )
    return times.real


@dataclass(frozen=True)
class Distortion:
    """The learned g, on the scale of `channel @ pilots`. Linear methods give the identity."""

    _common: Curve | None = None
    _per_antenna: Curve | None = None
    _scale: float = 1.0

    def __call__(self, z: Array | complex) -> Array:
        """Return g(z) for z of any shape, by the curve that all antennas have in common."""
        return self._apply(self._common, z)

    def per_antenna(self, z: Array) -> Array:
        """Return g(z) for z of shape (M, samples), each row by its own antenna's curve.

        The curves differ only after tracking has seen them differ.
        """
        return self._apply(self._per_antenna or self._common, z)

    def _apply(self, curve: Curve | None, z: Array | complex) -> Array:
        values = np.array(z, dtype=np.complex128)
        return values if curve is None else self._scale * curve(values / self._scale)


@dataclass(frozen=True, kw_only=True, repr=False)
class Estimate:
    """One frame's estimate, in the caller's units. It prints as a short summary.

    Attributes:
        channel: Shape (M, K), or (M, K, taps) with several taps.
        noise_var: The variance of one complex noise sample, given or learned.
        error_var: The predicted mean squared error of a channel entry, shape (K,).
        distortion: The learned g.
        iterations: The rounds that the method took; 0 for a closed form.
        converged: Whether it settled within its limit, on an estimate that fits the frame.
        residual_db: The power of y − g(channel @ pilots) relative to that of y.
        fitted: False when the method could tell that its model does not explain the frame.
        sparse: False when the method looked for directions and found the power spread over all.
        report: What the frame shows of the radio, from `gridless`; None from other methods.
        notes: Warnings of the method's own.
    """

    _last_axis: ClassVar[str] = "tap"

    channel: Array
    noise_var: float
    error_var: Array
    distortion: Distortion = field(default_factory=Distortion)
    iterations: int = 0
    converged: bool = True
    residual_db: float = 0.0
    fitted: bool = True
    sparse: bool = True
    report: Report | None = None
    notes: tuple[str, ...] = ()
    _find_paths: Callable[[], UserPaths] | None = field(default=None, compare=False)
    _sounding: Sounding | None = field(default=None, compare=False)
    # Of a prediction: how long after the last frame it holds.
    _ahead: float | None = field(default=None, compare=False)

    def channel_at(self, starts: Any) -> Array:
        """Return the channel at some samples, counted from the first pilot: (M, K, len(starts)).

        It turns with each user's carrier offset, where the method has measured one. With several
        taps, those are a fourth axis.
        """
        times, offsets = checked_starts(starts), np.nan_to_num(self._offsets)[:, None]
        if self._sounding and self._sounding.mean_times is not None:
            times = times - self._sounding.mean_times[:, None]
        turns = np.exp(2j * np.pi * offsets * times)
        return self.channel[:, :, None] * (turns if self.channel.ndim == 2 else turns[..., None])

    def error_var_at(self, starts: Any) -> Array:
        """Return the (K, len(starts)) of that. One carrier shows no Doppler spread to add."""
        return self.error_var[:, None].repeat(len(checked_starts(starts)), axis=1)

    @cached_property
    def paths(self) -> UserPaths | None:
        """For each user its `PropagationPath`s, the strongest first, worked out at the first use.

        Only `gridless` gives them, and only if it has the antennas' positions; otherwise None.
        """
        return None if self._find_paths is None else self._find_paths()

    @cached_property
    def users(self) -> tuple[User, ...]:
        """Each user's presence, SNR, timing and frequency, worked out at the first use."""
        (antennas, users), sounding = self.channel.shape[:2], self._sounding
        powers = np.abs(self.channel.reshape(antennas, users, -1)) ** 2
        powers = powers.sum(axis=0) / max(np.count_nonzero(powers.any(axis=(1, 2))), 1)
        if self.report:
            present = np.array(self.report.transmitters) != "absent"
        else:
            present = powers.mean(axis=1) > self.error_var * (1 + _HEARD / self._errors**0.5)
        sign = -1 if sounding and sounding.unbiased else 1
        power, figures = self._figures(powers + sign * self.error_var[:, None])
        with np.errstate(divide="ignore", invalid="ignore"):
            snr = power * (sounding.power if sounding else np.nan) / self.noise_var
            figures["snr_db"] = np.where(snr > 0, 10 * np.log10(snr), np.nan)
        return tuple(
            User(present=True, **{name: float(own[user]) for name, own in figures.items()})
            if present[user]
            else User(present=False)
            for user in range(users)
        )

    @property
    def _errors(self) -> float:
        """How many independent errors a user's channel has."""
        return self.channel[:, 0].size

    @property
    def _offsets(self) -> Array:
        """(K,), those of the report that stand out; NaN for the rest."""
        offsets = self.report.user_offset if self.report else np.zeros(self.channel.shape[1])
        return np.where(offsets != 0, offsets, np.nan)

    def _figures(self, powers: Array) -> tuple[Array, dict[str, Array]]:
        """Return each user's power and fields of `User`, given the powers of the last axis."""
        # The error is spread over all taps, so it is no part of the delay profile.
        unbiased = self._sounding and self._sounding.unbiased
        arrival, spread = tap_delays(powers if unbiased else powers - self.error_var[:, None])
        figures = {"arrival": arrival, "delay_spread": spread, "frequency_offset": self._offsets}
        return powers.sum(axis=1), figures

    @property
    def warnings(self) -> tuple[str, ...]:
        """What a user should be told about this frame, in words."""
        verdicts = (
            (self.fitted, "the frame does not fit the model; check the pilots, timing and drive"),
            (
                self.sparse,
                "the array looks uncalibrated, or the channel is not sparse; check its shape",
            ),
        )
        faults = self.report.warnings if self.report else ()
        return (*(text for fine, text in verdicts if not fine), *faults, *self.notes)

    def plot(self, y: Any = None, *, sample_rate: float | None = None) -> Any:
        """Draw the picture of `gpsbl estimate`, and return it as a Matplotlib figure.

        A notebook shows it at once. In a script, call its `savefig`, or `pyplot.show`.

        Args:
            y: The frame, in the usual order of axes, to draw its samples around the amplifier's
                curve.
            sample_rate: In hertz, for delays in µs and frequencies in MHz.
        """
        return plot_estimates([self], y, sample_rate)

    def __repr__(self) -> str:
        figures = [f"noise variance {self.noise_var:.3g}"]
        if self._ahead is None:
            title, users = "Estimate", [self.users]
            figures.insert(0, residual_in_words(self.residual_db))
        else:
            title, users = f"Prediction {self._ahead:g} ahead", []
        if self.report and abs(self.report.compression_db) > 0:
            figures.append(f"compression {self.report.compression_db:.2f} dB")
        if self.iterations:
            settled = "" if self.converged else " without converging"
            figures.append(counted(self.iterations, "iteration") + settled)
        return summary(f"{title}: {self._extent}", users, self._nmse, figures, self.warnings)

    @property
    def _extent(self) -> str:
        return " × ".join(map(counted, self.channel.shape, ("antenna", "user", self._last_axis)))

    @property
    def _nmse(self) -> Array:
        """(K,), as `error_var` predicts it."""
        powers = np.abs(self.channel.reshape(*self.channel.shape[:2], -1)) ** 2
        # A prediction lacks the power that it cannot foresee.
        power = powers.mean(axis=(0, 2)) + (0 if self._ahead is None else self.error_var)
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.error_var / power


def plot_estimates(
    estimates: Sequence[Estimate],
    y: Any,
    sample_rate: float | None,
    constellations: Mapping[str, Array] | None = None,
) -> Any:
    """Hand results to `gpsbl.plots`, which lies above the estimators and is loaded only now."""
    from gpsbl.plots.result import result_figure

    rate = None if sample_rate is None else check.positive("sample_rate", sample_rate)
    last = estimates[-1]
    return result_figure(estimates, last._sounding, y, rate, last._ahead, constellations or {})
