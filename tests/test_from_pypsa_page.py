"""The page for those coming from PyPSA runs, and the figures in its table are those of both libraries."""

import re
from pathlib import Path

import pytest

pypsa = pytest.importorskip("pypsa")
PAGE = (Path(__file__).resolve().parents[1] / "docs" / "from-pypsa.md").read_text(encoding="utf-8")


def stated(label):
    cells = re.search(rf"^\| {label}[^|]*\|([^|]*)\|([^|]*)\|", PAGE, re.MULTILINE).groups()
    return [[float(figure.replace(",", "")) for figure in cell.split(", ")] for cell in cells]


@pytest.mark.filterwarnings("ignore::coplan.errors.CoplanWarning", "ignore::FutureWarning")
def test_both_libraries_find_the_stated_optimum():
    scope = {}
    with pypsa.option_context("general.allow_network_requests", False):
        for code in re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL):
            exec(code, scope)
    network, result, built = scope["network"], scope["result"], scope["built"]
    for label, tolerance, found in [
        ("wind farms", 0.005, [[network.generators.p_nom_opt["farm"]], [built["farm"]]]),
        ("battery", 0.005, [[network.storage_units.p_nom_opt["battery"]], [built["battery"]]]),
        ("total cost", 0.5, [[network.objective], [result.total_cost]]),
        ("nodal prices", 0.005, [network.buses_t.marginal_price["town"], scope["prices"]]),
    ]:
        for figures, values in zip(stated(label), found, strict=True):
            assert list(values) == pytest.approx(figures, abs=tolerance), label
