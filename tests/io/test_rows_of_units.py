"""A row of units below the headings, in each kind of table."""

import numpy as np
import pytest

from gpsbl import AntennaArray
from gpsbl.io import load_amplifier_table
from gpsbl.receiver.calibration_file import read_gains

TABLES = {
    "array": ("0,0,0\n1,0.5,2\n", lambda path: AntennaArray.parse(path).positions[1, :2]),
    "gains": ("0,0,0\n1,20,2\n", lambda path: read_gains(path)[1]),
    "sweep": (
        "1,10,0\n10,100,1\n100,800,2\n",
        lambda path: load_amplifier_table(path).output_dbm[1],
    ),
}


@pytest.fixture(params=[",", " "])
def read(request, tmp_path):
    def read(table, headings, units):
        body, load = TABLES[table]
        text = f"{headings}\n{units}\n{body}".replace(",", request.param)
        (path := tmp_path / "table.csv").write_text(text)
        return load(path)

    return read


@pytest.mark.parametrize(
    ("table", "headings", "units", "value"),
    [
        ("array", "antenna,x,y", ",λ,λ", [0.5, 2]),
        ("array", "antenna,x,y", "#,[wavelengths],[wavelengths]", [0.5, 2]),
        ("gains", "antenna,gain_db,phase_deg", "-,dB,°", 10 * np.exp(1j * np.radians(2))),
        ("gains", "Antenna,Gain,Phase", ",(dB),(rad)", 10 * np.exp(2j)),
        ("sweep", "Pin,Pout,Phase", "mW,mW,deg", 20),
        ("sweep", "Pin,Gain,Phase", "mW,W/W,deg", 30),
    ],
)
def test_the_units_are_used(read, table, headings, units, value):
    np.testing.assert_allclose(read(table, headings, units), value)


@pytest.mark.parametrize(
    ("table", "headings", "units", "words"),
    [
        ("array", "antenna,x,y", ",mm,mm", "x the unit 'mm'"),
        ("array", "antenna,x,y", ",,m", "unit"),
        ("array", "antenna,x,y", "-,-,-\n,λ,λ\n,m,m", "line 4 contradicts"),
        ("array", "antenna,x_wl,y_wl", ",λ,ells", "ells"),
        ("gains", "antenna,gain_db,phase_deg", ",dB,rad", "'phase_deg' with the unit 'rad'"),
        ("gains", "antenna,gain_db,phase_deg", ",V/V,deg", "'gain_db' with the unit 'V/V'"),
        ("gains", "antenna,gain,phase", "", "'gain' with no unit"),
        ("sweep", "Pin_dBm,Pout_dBm,Phase", "dBm,mW,deg", "units dbm and mw"),
        ("sweep", "Pin,Gain_dB,Phase", "dBm,V/V,deg", "units db and v v"),
        ("sweep", "Pin,Pout,Phase_deg", "mW,mW,rad", "units deg and rad"),
    ],
)
def test_a_contradiction_is_refused(read, table, headings, units, words):
    with pytest.raises(ValueError, match=words):
        read(table, headings, units)
