"""Random arrays, printed in many layouts, come back whole."""

import io
import json
import re

import numpy as np
import pandas as pd
import pytest

from glabcjax.simulators import labels
from glabcjax.simulators.programs import stdout

NAMES = ["sus", "inf", "rec", "Na", "K", "x1", "t", "E", "mean", "d"]


def random_table(rng):
    """Its values have four digits, so that every layout prints them whole."""
    shape = rng.integers(1, 9, 2)
    kind = rng.integers(4)
    if kind == 0:
        return rng.integers(0, rng.choice([3, 2000]), shape)
    values = rng.normal(size=shape) * 10.0 ** rng.choice([0, 0, 3, -5, 9, -120, 150])
    values = np.vectorize(lambda value: float(f"{value:.3e}"))(values)
    if kind == 1:
        values[rng.random(shape) < 0.2] = np.nan
        values[0, [0, -1]] = 0.5
    return values


def savetxt(table, **options):
    text = io.StringIO()
    np.savetxt(text, table, **options)
    return text.getvalue()


def aligned(rows):
    width = max(len(cell) for row in rows for cell in row)
    return "".join(" ".join(cell.rjust(width) for cell in row) + "\n" for row in rows)


def spelt(table, gap):
    return [[gap if np.isnan(value) else f"{value:.7g}" for value in row] for row in table]


def fortran(table):
    """As the format D12.4 prints: an exponent of three digits takes the letter's place."""

    def cell(value):
        if np.isnan(value):
            return "NaN"
        digits, power = f"{abs(value):.3e}".replace(".", "").split("e")
        power = int(power) + 1
        exponent = f"{power:+04d}" if abs(power) > 99 else f"D{power:+03d}"
        return f"{'-' if value < 0 else ''}0.{digits}{exponent}"

    return aligned([list(map(cell, row)) for row in table])


def as_floats(frame, **options):
    return frame.to_string(float_format="{:.7g}".format, **options)


ARRAYS = {
    "savetxt": savetxt,
    "savetxt with commas": lambda table: savetxt(table, delimiter=",", fmt="%g", header="a title"),
    "json": lambda table: json.dumps(table.tolist()),
    "indented json": lambda table: json.dumps({"x": table.tolist()}, indent=1),
    "lists of scalars": lambda table: str([list(row) for row in table]),
    "unnamed csv": lambda table: pd.DataFrame(table).to_csv(),
    "bare csv": lambda table: pd.DataFrame(table).to_csv(index=False, header=False),
    "Fortran": fortran,
}
FRAMES = {
    "csv": lambda frame: frame.to_csv(),
    "csv without index": lambda frame: frame.to_csv(index=False),
    "tabs": lambda frame: frame.to_csv(sep="\t", lineterminator="\r\n"),
    "decimal commas": lambda frame: frame.to_csv(sep=";", decimal=","),
    "quoted": lambda frame: frame.to_csv(quoting=1, index=False),
    "aligned without index": lambda frame: as_floats(frame, index=False),
    "json columns": lambda frame: json.dumps(frame.to_dict()),
    "json lists": lambda frame: json.dumps(frame.to_dict("list")),
    "json records": lambda frame: json.dumps(frame.to_dict("records")),
    "json split": lambda frame: json.dumps(frame.to_dict("split")),
    "json lines": lambda frame: "\n".join(map(json.dumps, frame.to_dict("records"))),
    "records": lambda frame: "\n".join(
        " ".join(f"{name}={value}" for name, value in record.items())
        for record in frame.to_dict("records")
    ),
    "arrays": lambda frame: "\n".join(f"{name} = {frame[name].tolist()}" for name in frame),
}


def read(text, names, shapes, is_checked):
    return stdout.read(text).as_data(names, shapes, is_checked)


@pytest.mark.parametrize("layout", ARRAYS)
def test_an_array_comes_back_whole(layout):
    rng = np.random.default_rng(0)
    for _ in range(60):
        table = random_table(rng)
        text = ARRAYS[layout](table)
        for is_checked in (True, False):
            found = read(text, labels.NONE, table.shape, is_checked)
            np.testing.assert_allclose(found, table, rtol=1e-6, err_msg=text)
            assert found.shape == table.shape, text


@pytest.mark.parametrize("layout", FRAMES)
def test_a_table_comes_back_whole_in_any_order_of_columns(layout):
    rng = np.random.default_rng(1)
    for _ in range(40):
        table = random_table(rng)
        columns = [str(name) for name in rng.permutation(NAMES)[: table.shape[1]]]
        frame = pd.DataFrame(table, columns=columns)
        text = FRAMES[layout](frame[rng.permutation(frame.columns)])
        if re.search(r"(?m)^\W*inf\W*$", text):  # alone on its line, that header is a value
            continue
        shapes = tuple((name, (len(frame),)) for name in frame)
        for is_checked in (True, False):
            found = read(text, labels.labels_of(frame), shapes, is_checked)
            for name in frame:
                np.testing.assert_allclose(found[name], frame[name], rtol=1e-6, err_msg=text)
