"""Technical analysis against TA-Lib: the built-in averages, and the `ta` module of dolphindb/DolphinDBModules.

Neither is part of the project. TICKWELL_TA_MODULE names the folder that holds `ta.dos`.
"""

import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

abstract = pytest.importorskip("talib.abstract", reason="TA-Lib is not installed")

ROWS = 500
FOLDER = os.environ.get("TICKWELL_TA_MODULE")
SOURCE = Path(FOLDER, "ta.dos").read_text() if FOLDER else ""
FUNCTIONS = [
    name for name in re.findall(r"^ ?def (\w+)", SOURCE, re.M) if name.upper() in abstract.__TA_FUNCTION_NAMES__
]

# Where the module's own formulas differ from TA-Lib's. The module for old servers has no @state functions.
if "@state" in SOURCE:
    STARTS_EARLIER = {"macd", "macdFix", "bop", "aroonOsc"}
    DIFFERS = {}
else:
    STARTS_EARLIER = {"stochf", "stoch", "stochRsi", "bop"}
    DIFFERS = {
        "t3": "it nests three double averages, which start from other means",
        "midPrice": "it takes the highest low and the lowest high",
        "aroon": "its window is one row shorter",
        "aroonOsc": "its window is one row shorter",
    }


@pytest.fixture(params=[0, 7], ids=["complete", "leading nulls"])
def bars(request, ddb):
    rng = np.random.default_rng(11)
    close = 100 * np.exp(rng.normal(0, 0.02, ROWS).cumsum())
    opening = close * (1 + rng.normal(0, 0.01, ROWS))
    columns = {
        "open": opening,
        "high": np.maximum(opening, close) * (1 + rng.random(ROWS) / 50),
        "low": np.minimum(opening, close) * (1 - rng.random(ROWS) / 50),
        "close": close,
        "volume": rng.integers(100, 9000, ROWS).astype(float),
    }
    for column in columns.values():
        column[: request.param] = np.nan
    periods = rng.integers(1, 40, ROWS)
    ddb.upload({f"bar_{name}": column for name, column in (columns | {"periods": periods}).items()})
    return columns | {"periods": periods.astype(float)}


def compare(ddb, bars, called, name, **changed):
    """Calls the script's function with TA-Lib's inputs and parameters, in TA-Lib's order."""
    function = abstract.Function(name.upper())
    function.parameters = changed
    inputs = [name for names in function.input_names.values() for name in np.atleast_1d(names)]
    arguments = [f"bar_{name}" for name in inputs] + [repr(value) for value in function.parameters.values()]
    actual, expected = ddb.run(f"{called}({', '.join(arguments)})"), function(bars)
    actual, expected = np.array(actual, dtype=float), np.array(expected)
    if name in STARTS_EARLIER:
        actual[np.isnan(expected)] = np.nan
    np.testing.assert_allclose(actual, expected, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("window", [2, 9, 20])
@pytest.mark.parametrize("name", ["sma", "ema", "wma", "dema", "tema", "trima", "kama", "t3"])
def test_a_built_in_average_agrees_with_ta_lib(ddb, bars, name, window):
    compare(ddb, bars, name, name, timeperiod=window)


def marked(name):
    differs = pytest.mark.xfail(name in DIFFERS, reason=DIFFERS.get(name, ""), raises=AssertionError, strict=True)
    return pytest.param(name, marks=differs)


@pytest.mark.skipif(not FOLDER, reason="TICKWELL_TA_MODULE does not name the folder of the ta module")
@pytest.mark.parametrize("name", [marked(name) for name in FUNCTIONS] or ["none"])
def test_a_function_of_the_module_agrees_with_ta_lib(ddb, modules_dir, bars, name):
    shutil.copy(Path(FOLDER, "ta.dos"), modules_dir)
    ddb.run("use ta")
    compare(ddb, bars, f"ta::{name}", name)
