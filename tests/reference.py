import csv

import numpy as np

# Eb/N0 in dB: frames, frame errors and bit errors. From the AFF3CT team's aff3ct/error_rate_references;
# A. Cassagne et al., "AFF3CT: A Fast Forward Error Correction Toolbox!", SoftwareX 10, 2019.
AFF3CT_POINTS = {
    "wifi_648_540_layered_spa_i20": {3.0: (266, 113, 1688), 3.5: (1470, 110, 1489), 4.0: (18227, 100, 1292)},
    "conv_140_64_viterbi": {1.0: (1897, 515, 5485), 2.0: (7321, 500, 4054), 3.0: (45687, 500, 2834)},
    "polar_128_96_sc": {2.0: (1149, 514, 14616), 3.0: (3504, 502, 12244), 4.0: (27655, 502, 11309)},
}


def aff3ct_points(request, curve, ebn0s_db):
    """Like an entry of `AFF3CT_POINTS`. Points that it lacks come from ../shared, or skip the test."""
    points = AFF3CT_POINTS.get(curve, {})
    if not points.keys() >= set(ebn0s_db):
        points = aff3ct_curve(request.getfixturevalue("shared"), curve)
    return {ebn0_db: points[ebn0_db] for ebn0_db in ebn0s_db}


def aff3ct_curve(shared, curve):
    with open(shared / "data/reference/aff3ct_curves.csv", newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["curve"] == curve]
    counts = ("frames", "frame_errors", "bit_errors")
    return {float(row["ebn0_db"]): tuple(int(row[name]) for name in counts) for row in rows}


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
