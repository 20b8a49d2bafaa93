"""What the scripts that make the bundled datasets share."""

import argparse
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path

import pandas as pd

DATASETS = Path(__file__).resolve().parents[1] / "datasets"
MWH_PER_MMBTU = 0.29307107
KM_PER_MILE = 1.609344
PROFILE_DECIMALS = 4

Tables = Mapping[str, pd.DataFrame]


def annuity(rate: float, years: float) -> float:
    """The yearly payment that repays 1 $ over `years`."""
    return rate / (1 - (1 + rate) ** -years)


def rows(*parts: pd.DataFrame) -> pd.DataFrame:
    """The `parts` as one table, in which a column that a part lacks is empty."""
    return pd.concat(parts, ignore_index=True)


def numbered(names: pd.Series) -> pd.Series:
    """The `names`, of which those that repeat end in 1, 2 and so on."""
    return names.where(~names.duplicated(keep=False), names + " " + (names.groupby(names).cumcount() + 1).astype(str))


def hourly(profiles: pd.DataFrame, year: int) -> pd.DataFrame:
    """The `profiles` of a year, rounded, behind a column of timestamps."""
    time = pd.date_range(f"{year}-01-01", periods=len(profiles), freq="h").strftime("%Y-%m-%d %H:%M")
    return profiles.round(PROFILE_DECIMALS).set_axis(time.rename("time")).reset_index()


def run(name: str, notice: str, make: Callable[[Path], Tables]) -> None:
    """Write a dataset's tables and the source's `notice`. Its README and case.toml are kept by hand."""
    parser = argparse.ArgumentParser(description=f"Make the tables of {name} from its source files.")
    parser.add_argument("source", type=Path, help="the folder with the source files")
    parser.add_argument("destination", type=Path, nargs="?", default=DATASETS / name)
    folders = parser.parse_args()
    folders.destination.mkdir(parents=True, exist_ok=True)
    for table, frame in make(folders.source).items():
        frame = frame[sorted(frame.columns, key=lambda column: column != "name")]
        frame.to_csv(folders.destination / f"{table}.csv", index=False, float_format="%.9g", lineterminator="\n")
    shutil.copyfile(folders.source / notice, folders.destination / notice)
