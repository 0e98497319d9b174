import pytest

from ensf_lr import InputError
from ensf_lr.geometry.units import convert


@pytest.mark.parametrize(
    ("value", "source", "target", "right", "as_difference"),
    [
        (21, "deg C", "kelvin", 294.15, 21),
        (21, "C", "K", 294.15, 21),
        (212, "°F", "degree_Celsius", 100, 212 / 1.8),
        (850, "mb", "Pa", 85000, 85000),
        (10, "kts", "m s-1", 18520 / 3600, 18520 / 3600),
        (12, "g/kg", "kg kg-1", 0.012, 0.012),
        (80, "%", "(0 - 1)", 0.8, 0.8),
        (35, "PSU", "1", 35, 35),
        (3, None, "K", 3, 3),
    ],
)
def test_units_are_converted_as_files_spell_them(value, source, target, right, as_difference):
    assert convert(value, source, target) == pytest.approx(right)
    assert convert(right, target, source) == pytest.approx(value)
    assert convert(value, source, target, difference=True) == pytest.approx(as_difference)


@pytest.mark.parametrize(("source", "target"), [("K", "m"), ("s", "Hz"), ("furlongs a day", "m")])
def test_unlike_units_are_refused(source, target):
    with pytest.raises(InputError, match=f"from the unit '{source}' to '{target}'"):
        convert(1, source, target)
