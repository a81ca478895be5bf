"""A font that has been cut down must draw the same figure."""

import io
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from dltmle.report.figures.fonts import with_small_fonts


def pixels(figure):
    figure.savefig(file := io.BytesIO(), format="rgba")
    return np.frombuffer(file.getvalue(), np.uint8)


@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize(
    ("title", "is_cut"),
    [
        ("AVATAR: the office’s Γ ≥ 2\nand Åse", True),
        ("cafe\u0301", False),
        ("(גיל", False),
        (r"\$5 or $x^2$", False),
        ("age 年齢", False),
    ],
)
def test_every_pixel_stays_and_no_file_does(title, is_cut):
    axes = (figure := Figure()).subplots()
    axes.plot([-1, 2e7], [0, 1e-7], label="never")
    axes.legend(), axes.set_title(title), axes.set_xlabel("Days", fontweight="bold")
    before = pixels(figure)
    with with_small_fonts([figure]):
        assert (axes.title.get_fontproperties().get_file() is not None) == is_cut
        small = Path(axes.xaxis.label.get_fontproperties().get_file())
        assert small.stat().st_size < 50_000
        np.testing.assert_array_equal(pixels(figure), before)
    assert not small.exists()
