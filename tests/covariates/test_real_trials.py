"""Real trials, against answers that benchmarks/real_trials.R gave with mmrm 0.3.18 and lme4 2.0."""

import pandas as pd
import pytest
from real_trials import Analysis, compared

COLUMNS = ["quantity", "arm", "by", "time", "estimate", "standard_error", "width"]
RECORDED = {
    Analysis("Beat the Blues", "arm * drug", "base"): [
        ("contrasts", "arm TAU", "", 8, 0.49943, 2.26841, 9.07135),
    ],
    Analysis("auranofin", "arm * sex", "base", "sex"): [
        ("contrasts by sandwich", "arm 2", "sex 1", 5, 0.44034, 0.18015, 0.71719),
        ("means by sandwich", "arm 1", "sex 1", 5, 3.03515, 0.13703, 0.55344),
    ],
    Analysis("pigs", "arm * copper", "base"): [
        ("Dunnett", "arm Evit200", "", 12, -2.50215, 2.09772, 9.49311),
        ("slopes", "arm Evit000", "", None, 7.11309, 0.15301, 0.61157),
        ("contrasts of slopes", "arm Evit100", "", None, 0.12835, 0.21424, 0.85625),
    ],
    Analysis("Orthodont", "arm"): [("contrasts", "arm Male", "", 14, 3.37784, 0.87457, 3.60242)],
    Analysis("Milk", "arm"): [
        ("contrasts", "arm barley+lupins", "", 19, -0.21243, 0.10173, 0.41389),
        ("contrasts", "arm lupins", "", 19, -0.35247, 0.10249, 0.41682),
    ],
}


@pytest.mark.parametrize("analysis", RECORDED, ids=lambda each: each.study)
def test_real_trials_agree_with_r(analysis):
    found = compared(analysis, pd.DataFrame(RECORDED[analysis], columns=COLUMNS))
    assert (found["gap"].abs() < 0.3).all()
    assert found["ratio"].between(0.85, 1.15).all()
