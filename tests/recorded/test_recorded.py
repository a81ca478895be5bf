import json

import numpy as np
import pytest
from recorded_jobs import JOBS, RECORD, digest

RECORDED = json.loads(RECORD.read_text())


@pytest.mark.parametrize("name", JOBS)
def test_a_job_gives_the_results_that_are_on_record(name):
    """Float32 sums round otherwise under another instruction set, which the tolerance allows for."""
    found, recorded = digest(JOBS[name]()), dict(RECORDED[name])
    assert found.pop("warnings") == recorded.pop("warnings")
    for key, numbers in recorded.items():
        np.testing.assert_allclose(np.array(found[key], float), np.array(numbers, float), 1e-3, 1e-6, err_msg=key)
