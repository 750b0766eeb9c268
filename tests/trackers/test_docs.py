import re
from pathlib import Path

import numpy as np

import chanest
from chanest.metrics import rmse

PAGE = (Path(__file__).parents[2] / "docs" / "trackers.md").read_text()


def test_the_examples_run_and_recover_their_signals():
    names = {}
    for example in re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL):
        exec(example, names)
    assert rmse(names["estimate"].mean, names["x"]) < 0.01
    np.testing.assert_allclose(names["detected"].mean, names["bits"], atol=1e-6)


def test_the_cost_table_has_every_tracker():
    assert set(re.findall(r"^\| `([\w-]+)` \|", PAGE, re.MULTILINE)) >= set(chanest.tracker_names())
