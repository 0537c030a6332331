"""The users' paths, in the printout of `gpsbl estimate`."""

import math

from gpsbl.estimators.core.paths import PropagationPath, UserPaths
from gpsbl.wording import table_lines

_MOST_USERS, _MOST_PATHS = 8, 3
_AMBIGUITIES = {
    "cone": "a line sees only the angle to its own axis",
    "calibration": "the phases fit no direction; calibrate the chains, and check the cables' order",
    "mirror": "a plane cannot tell its two sides apart",
    "grating": "the spacing is so wide that another lobe fits too",
}


def power_db(path: PropagationPath) -> float:
    """Return a path's power at an antenna."""
    return 10 * math.log10(path.power + 1e-300)


def has_direction(path: PropagationPath) -> bool:
    """Tell whether either of a path's angles was seen, as none is by a lone antenna."""
    return math.isfinite(min(path.azimuth_std, path.elevation_std))


def path_table(paths: UserPaths, frame: str, rate: float | None) -> list[str]:
    """Return each user's strongest paths in the named frame as a table, and their ambiguities."""
    every = [path for own in paths for path in own]
    if not every:
        return [f"The {frame} shows no paths."]
    directed = any(map(has_direction, every))
    rows = [["User", "Tap", "Delay", "Azimuth", "Elevation", "Power", "Ambiguity" * directed]]
    for user, own in enumerate(paths[:_MOST_USERS]):
        rows += [[str(user), *_cells(path, rate)] for path in own[:_MOST_PATHS]]
        if len(own) > _MOST_PATHS:
            rows[-1][-1] += f" (and {len(own) - _MOST_PATHS} weaker)"
        if not own:
            rows.append([str(user), "", "", "", "", "none", ""])
    unused = {
        "Tap": not any(path.tap for path in every),
        "Delay": all(math.isnan(path.delay) for path in every),
    } | dict.fromkeys(("Azimuth", "Elevation"), not directed)
    kept = [index for index, title in enumerate(rows[0]) if not unused.get(title)]
    rows = [[row[index] for index in kept] for row in rows]
    lines = [f"Paths of the {frame}, with standard errors:", *table_lines(rows)]
    if len(paths) > _MOST_USERS:
        lines.append(f"  and {len(paths) - _MOST_USERS} more users")
    seen = {word for path in every for word in path.ambiguity}
    lines += [f"  {word}: {text}" for word, text in _AMBIGUITIES.items() if word in seen]
    if any(path.relative for path in every):
        lines.append("  relative: the gains were learned, so all directions share an unknown shift")
    return lines


def _cells(path: PropagationPath, rate: float | None) -> list[str]:
    ambiguity = ", ".join(path.ambiguity)
    if "grating" in path.ambiguity:
        ambiguity += f" (or azimuth {path.aliases[0][0]:z.1f}°)"
    return [
        str(path.tap),
        _delay(path, rate),
        _angle(path.azimuth, path.azimuth_std),
        _angle(path.elevation, path.elevation_std),
        f"{power_db(path):z.1f} dB",
        ambiguity,
    ]


def _delay(path: PropagationPath, rate: float | None) -> str:
    scale, unit, digits = (1e9 / rate, "ns", 1) if rate else (1.0, "samples", 3)
    return f"{scale * path.delay:z.{digits}f} ± {scale * path.delay_std:.{digits}f} {unit}"


def _angle(degrees: float, std: float) -> str:
    if not math.isfinite(std):
        return "unseen"
    digits = 3 if std < 0.1 else 2
    return f"{degrees:z.{digits}f}° ± {std:.{digits}f}°"
