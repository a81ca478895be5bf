"""Answers jobs with whichever dltmle is on the path, so that a study can give an earlier release its own draws.

Each line of input is a job as JSON, and each line of output its estimates at the last horizon.
"""

from __future__ import annotations

import json
import sys
import warnings

import dltmle

warnings.simplefilter("ignore")
for line in sys.stdin:
    job = json.loads(line)
    cohort = dltmle.Cohort.from_long(job["table"], **job["columns"])
    result = dltmle.estimate(cohort, job["policies"], **job["options"])
    print(json.dumps({name: result[name].estimate for name in job["policies"]}), flush=True)
