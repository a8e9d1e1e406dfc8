import numpy as np
import pytest

from covimap.protocol.quantities import format_length, format_number
from covimap.protocol.world import Georeference, Place
from covimap.tools.terminal.reports import place_lines


@pytest.mark.parametrize(
    ("metres", "text"),
    [
        (0.0, "less than 0.1 mm"),
        (0.00312, "3.1 mm"),
        (0.02, "0.02 m"),
        (0.254, "0.25 m"),
        (27.02, "27 m"),
        (100.0, "100 m"),
        (999.7, "1 km"),
        (2034.0, "2.03 km"),
        (5_361_200.0, "5,361 km"),
    ],
)
def test_a_length_has_the_unit_that_suits_it(metres, text):
    assert format_length(metres) == text


def test_a_taped_length_keeps_its_millimetres():
    assert [format_length(metres, to_mm=True) for metres in (1234.5678, 1.25, 0.0004)] == [
        "1,234.568 m",
        "1.250 m",
        "0.0004 m",
    ]


def test_no_number_gets_an_exponent_or_loses_more_than_its_last_digit():
    for value in np.geomspace(1e-9, 1e9, 500):
        assert "e" not in format_number(value) and float(format_number(value).replace(",", "")) == pytest.approx(
            value, rel=0.05
        )


def test_the_place_of_a_precise_model():
    matrix = (27.02 * np.eye(3, 4)).tolist()
    small = {"median_residual_m": 0.0042, "deviation_m": 0.003, "scale_deviation": 3e-5, "tilt_deviation_deg": 0.004}
    where, how = place_lines(Place.of(Georeference((1, 2, 3), matrix, 32, extent_m=2034, **small), []))
    assert where.endswith("2.03 km across; one unit of the map is 27 m")
    assert how.endswith("(median residual 4.2 mm), good to 3 mm, 0.003% in scale and 0.004 degrees in tilt")
