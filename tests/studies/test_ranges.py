"""SNRs as MATLAB users type them."""

from pathlib import Path

import pytest

from chanest import InputError
from chanest.studies import load_study
from chanest.studies.loading.document import parse_assignment


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0:2:6", [0, 2, 4, 6]),
        ("0:3", [0, 1, 2, 3]),
        ("0:4:10", [0, 4, 8]),
        ("-4:2:0", [-4, -2, 0]),
        ("1:-.5:-0.5", [-0.5, 0, 0.5, 1]),
        ("0:0.1:0.3", [0, 0.1, 0.2, 0.3]),
        ("5:5", [5]),
        ("10:10:30", [10, 20, 30]),
        ("0 : 5 : 1e1;", [0, 5, 10]),
        ("(0:5:10)", [0, 5, 10]),
        ("\N{MINUS SIGN}5:5:5", [-5, 0, 5]),
        ("[0:2:4 15 20]", [0, 2, 4, 15, 20]),
        ("[0:2:4 15 20];", [0, 2, 4, 15, 20]),
        ("[-10 -5:5:5, 10:10:30]", [-10, -5, 0, 5, 10, 20, 30]),
        ("[0 5 10]", [0, 5, 10]),
        ("[0; 5; 10]", [0, 5, 10]),
        ("[0:5:10, 10:12]", [0, 5, 10, 11, 12]),
    ],
)
def test_a_range_gives_the_same_numbers_in_a_file_and_with_set(study, text, expected):
    Path("mine.toml").write_text(f'snr_db = "{text}"\nreceivers = ["perfect"]', "utf-8")
    assert load_study("mine.toml").plan.snr_db == expected
    for spelling in (text, f'"{text}"'):
        assert study(snr_db=parse_assignment(f"snr_db={spelling}")[1]).plan.snr_db == expected


def test_ranges_may_stand_in_a_list_or_under_sweep(study):
    assert study(snr_db=["0:2:4", 15]).plan.snr_db == [0, 2, 4, 15]
    assert study(sweep={"snr_db": "0:2"}).plan.snr_db == [0, 1, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("20:0", "empty range 20:0"),
        ("0:-2:20", "empty range"),
        ("0:0:20", "empty range"),
        ("[0:5 9:8]", "empty range 9:8"),
        ("0:20:2", "first step passes its stop. A range is start:stop or start:step:stop"),
        ("0:0.001:20", "20,001 values; the limit is 1,000"),
        ("0:1e-99:1e99", "the limit is 1,000"),
        ("[0:0.1:90 -90:0.1:0]", "more than 1,000 values"),
        ("0:100:300", "less than or equal to 200"),
        *[
            (text, 'such as "0:2.5:20"')
            for text in ("", "[]", "0:2:", "0:1:2:3", "0:2,5:10", "0:inf", "0-20")
        ],
    ],
)
def test_a_bad_range_is_explained(study, text, message):
    with pytest.raises(InputError, match=f"^snr_db .*{message}"):
        study(snr_db=text)
