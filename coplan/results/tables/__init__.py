"""The tables of `Result.statistics`."""
