"""An estimate's figures in a few lines of text."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core.user import User
from gpsbl.wording import counted, table_lines

MOST_USERS = 16
_MOST_WARNINGS = 5
# A residual this far down is the arithmetic's, and says nothing of the fit.
ROUNDING_DB = -200


def summary(
    title: str,
    users: Sequence[Sequence[User]],
    nmse: Array,
    figures: Iterable[str],
    warnings: Sequence[str],
) -> str:
    """Return a result's printed form, given each frame's users and each user's predicted NMSE."""
    means, present = {}, None
    if users:
        present = np.mean([[user.present for user in frame] for frame in users], axis=0)
        for name in ("snr_db", "arrival", "delay_spread", "frequency_offset", "doppler_spread"):
            values = np.array([[getattr(user, name) for user in frame] for frame in users])
            means[name] = np.ma.masked_invalid(values).mean(axis=0).filled(np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        means["nmse_db"] = 10 * np.log10(nmse)
    lines = [title, f"  {', '.join(figures)}", *user_lines(present, means)]
    lines += [f"  Warning: {text}" for text in warnings[:_MOST_WARNINGS]]
    if len(warnings) > _MOST_WARNINGS:
        lines.append(f"  and {counted(len(warnings) - _MOST_WARNINGS, 'more warning')}")
    return "\n".join(lines)


def residual_in_words(residual_db: float) -> str:
    """Return such as "residual -17.2 dB"."""
    return "no residual" if residual_db < ROUNDING_DB else f"residual {residual_db:.1f} dB"


def user_lines(
    present: Array | None,
    figures: Mapping[str, Array],
    rate: float | None = None,
    step: str = "sample",
) -> list[str]:
    """Return a table of the users, without the columns that none has.

    `present` is each one's share of the frames, if known. `figures` has fields of `User`, `nmse_db`
    and `azimuth`. A frame has `rate` of its `step`s a second.
    """

    def time(value: float) -> str:
        return f"{1e9 * value / rate:z,.0f} ns" if rate else f"{value:z.2f} {step}s"

    def frequency(value: float) -> str:
        return f"{value * rate:z,.0f} Hz" if rate else f"{value:.1e} /{step}"

    columns: dict[str, tuple[str, Callable[[float], str]]] = {
        "snr_db": ("SNR", "{:z.1f} dB".format),
        "nmse_db": ("Predicted NMSE", "{:z.1f} dB".format),
        "arrival": ("Arrival", time),
        "delay_spread": ("Delay spread", time),
        "frequency_offset": ("Frequency offset", frequency),
        "doppler_spread": ("Doppler spread", frequency),
        "azimuth": ("Azimuth", "{:z.1f}°".format),
    }
    cells = {} if present is None else {"Present": [f"{100 * share:.0f} %" for share in present]}
    heard = np.ones(len(figures["nmse_db"]), bool) if present is None else present > 0
    for name, (title, words) in columns.items():
        if not np.isnan(values := np.where(heard, figures.get(name, np.nan), np.nan)).all():
            cells[title] = ["-" if math.isnan(value) else words(value) for value in values]
    rows = [[str(user), *(own[user] for own in cells.values()), ""] for user in range(len(heard))]
    more = [f"  and {len(rows) - MOST_USERS} more users"] * (len(rows) > MOST_USERS)
    return [*table_lines([["User", *cells, ""], *rows[:MOST_USERS]]), *more]
