import csv

import numpy as np
import pytest

from gpsbl.io import load_amplifier_table


@pytest.fixture
def load(tmp_path):
    def load_text(text, sweep=None):
        (tmp_path / "amp.csv").write_text(text, encoding="utf-8")
        return load_amplifier_table(tmp_path / "amp.csv", sweep)

    return load_text


@pytest.mark.parametrize(
    "text",
    [
        "Pin,Pout\n-10,10\n0,20\n10,27\n",
        "Bench 3, run 12\n\nDate;2026\nPOUT_DBM;PIN_DBM;\n10,0;-10,0;\n20;0;\n;;\n27;10;\nEnd\n",
        "Input power,Output power\ndBm,dBm\n10,27\n0,20\n−10,10\nMean,19\n",
        "Pin (mW),Pout (W)\n0.1,0.01\n1,0.1\n10,0.501187\n",
        "Source [dBm],Gain in dB,Temp (deg C),Time in s\n-10,20,30,1\n0,20,31,2\n10,17,33,3\n",
        "! analyser\nPin (dBm) Pout (dBm) PAE (%)\n-10 10 1\n0 20 5\n10 27 30\n",
        "Input Power   Output Power   PAE\n-10 10 1\n0 20 5\n10 27 30\n",
        "InputPower,OutputPower\n0 dBm,20 dBm\n10 dBm,27 dBm\n5,NaN\n-10 dBm,10 dBm\n",
        "Pin,Pout,Phase\n-10,10,\n0,20,\n# range changed\n10,27,\n",
    ],
)
def test_tables_as_people_save_them(load, text):
    table = load(text)
    np.testing.assert_allclose(table.input_dbm, [-10, 0, 10], atol=1e-4)
    np.testing.assert_allclose(table.output_dbm, [10, 20, 27], atol=1e-4)
    assert table.phase_deg is None


def test_phase_is_converted_to_degrees(load):
    table = load("Pin,Pout,Output phase (rad)\n-10,10,0\n0,20,0.1\n10,27,0.5\n")
    np.testing.assert_allclose(table.phase_deg, np.degrees([0, 0.1, 0.5]))


@pytest.mark.parametrize(
    ("text", "label"),
    [
        ("Freq,Pin,Pout\n2,1,5\n2,2,6\n2,3,7\n3,1,8\n3,2,9\n3,3,10\n", "2: Freq 3"),
        ("Freq,Pin,Pout\n2,1,5\n3,1,8\n2,2,6\n3,2,9\n2,3,7\n3,3,10\n", "2: Freq 3"),
        ("Vd,Pin,Pout\n5,1,5\n5,2,6\n5,3,7\n9,1,8\n9,2,9\n9,3,10\n", "2: Vd 9"),
        ("Vd,Pin,Pout\n5,1,5\n9,1,8\n5,2,6\n9,2,9\n5,3,7\n9,3,10\n", "2: Vd 9"),
        ("Vd,Pin,Pout\n5,1,5\n9,0.9,8\n5,2,6\n9,1.9,9\n5,3,7\n9,2.9,10\n", "2: Vd 9"),
        ("Pin,Pout\n1,5\n2,6\n3,7\n\nPin,Pout\n1,8\n2,9\n3,10\n", "lines 7 to 9"),
        ("Pin,Pout\n1,5\n2,6\n3,7\n3,10\n2,9\n1,8\n", "lines 5 to 7"),
        ("Pin,Pout 2 GHz,Pout 3 GHz\n1,5,8\n2,6,9\n3,7,10\n", "2: Pout 3 GHz"),
    ],
)
def test_several_sweeps_are_listed_and_one_can_be_chosen(load, text, label):
    with pytest.raises(ValueError, match="holds 2 sweeps") as refusal:
        load(text)
    assert label in str(refusal.value)
    assert load(text, 2).output_dbm.tolist() == [8, 9, 10]
    with pytest.raises(ValueError, match="no sweep 3"):
        load(text, 3)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2\n3,4\n5,6\n", "no row names the input and output"),
        ("Input Power Output Power PAE\n1 2 3\n2 3 4\n3 4 5\n", "no row names"),
        ("Pin,Pout\n", "no numbers follow"),
        ("Pin,Pout\n1,2\n2,3\n", "at least 3"),
        ("Pin,Pout\n1,2\n#DIV/0!,3\n3,4\n4,5\n", "line 3 has '#DIV/0!'"),
        ("Pin,Pout\n1,2\n2,9.91E37\n3,4\n", "line 3 has '9.91E37'"),
        ("Pin,Pout\n1,5,2,5\n2,5,3,5\n3,5,4,5\n", "decimal commas"),
        ('Pin,Pout (mW)\n1,800.5\n2,"1,020"\n3,"1,100"\n', "thousands"),
        ("Pin (mW),Pout (mW)\n0,1\n1,2\n2,3\n", "above 0"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_cause(load, text, cause):
    with pytest.raises(ValueError, match=cause):
        load(text)


def test_the_measured_amplifier_as_its_instrument_saved_it(shared_data):
    path = shared_data / "amplifiers" / "ZVE-3W-83+.csv"
    with pytest.raises(ValueError, match=r"(?s)10 sweeps.*7: Frequency \(MHz\) 3000.*\(V\) 15"):
        load_amplifier_table(path)
    rows = list(csv.DictReader(path.read_text().splitlines()))[6 * 41 : 7 * 41]
    table = load_amplifier_table(path, 7)
    assert table.input_dbm.tolist() == [float(row["RF Input Power (dBm)"]) for row in rows]
    assert table.output_dbm.tolist() == [float(row["RF Output Power (dBm)"]) for row in rows]
