"""Tables in a run's description."""

from flows.tracking.tables import markdown


def test_a_name_cannot_break_the_table():
    text = markdown("Lead.", {"unit": "Unit", "x": "X"}, [{"unit": "a|<b>", "x": 0.12345}])
    assert text.splitlines()[-1] == "|a&#124;&#60;b&#62;&emsp;|0.123&emsp;|"


def test_a_long_table_is_cut_to_fit_a_tag():
    text = markdown("Lead.", {"unit": "Unit"}, [{"unit": "ü" * 45}] * 1000)
    assert len(text.encode()) < 5000
    assert text.endswith("The artifacts have the other 955 rows.")
