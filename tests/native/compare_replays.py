"""Fails unless every line that replay.cpp printed, NEON's among them, agrees with the first."""

import sys
from pathlib import Path

import numpy as np

lines = [line.split() for line in Path(sys.argv[1]).read_text().splitlines()]
assert "neon" in [name for name, *_ in lines]
for name, *digest in lines:
    np.testing.assert_allclose(
        np.array(digest, float), np.array(lines[0][1:], float), rtol=1e-4, equal_nan=False, err_msg=name
    )
    print(name, "agrees")
