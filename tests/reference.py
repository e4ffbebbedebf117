import csv

import numpy as np


def cell_table(shared, name, **wanted):
    """The columns of a table of reference values for the cell, in the rows that have the `wanted` text."""
    with open(shared / "data/reference/cell" / name, newline="") as file:
        rows = [
            row for row in csv.DictReader(file) if all(row[key] == str(each) for key, each in wanted.items())
        ]
    assert rows
    text = ("case", "values")
    return {
        key: np.array([row[key] or "nan" for row in rows], str if key in text else float) for key in rows[0]
    }
