"""Time the reader of programs' output on 10 MB of each format."""

import argparse
import json
import time
from collections.abc import Iterator

import numpy as np
import pandas as pd

from glabcjax.simulators.labels import NONE
from glabcjax.simulators.programs import dialects, stdout


def outputs(size: int) -> Iterator[tuple[str, str, int]]:
    """A format's name, about `size` bytes of it, and how many numbers those hold."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(5000, 4)).round(6), columns=list("abcd"))
    values = table.to_numpy().ravel().tolist()
    rows = table.to_csv(index=False, header=False)
    lengths = rng.integers(3, 12, 1000)
    ragged = "".join(" ".join(map(str, values[:length])) + "\n" for length in lengths)
    gaps = table.mask(rng.random(table.shape) < 0.05)
    gaps["a"] = table["a"]
    vector = "".join(f"[{row + 2}] {line}\n" for row, line in enumerate(rows.split()))
    formats = {  # what comes first, what repeats and how many numbers that has, what comes last
        "one number a line": ("", "\n".join(map(str, values)) + "\n", table.size, ""),
        "one digit a line": ("", "1\n7\n", 2, ""),
        "one long line": ("", " ".join(map(str, values)) + " ", table.size, ""),
        "lines of any length": ("", ragged, lengths.sum(), ""),
        "columns under a banner": ("Using 8 threads\n", rows.replace(",", " "), table.size, ""),
        "CSV": ("a,b,c,d\n", rows, table.size, ""),
        "CSV with gaps": ("a,b,c,d\n", gaps.to_csv(index=False, header=False), table.size, ""),
        "CSV with labels": (
            "s,a,b,c,d\n",
            "".join(f"x,{r}\n" for r in rows.split()),
            table.size,
            "",
        ),
        "decimal commas": ("a;b;c;d\n", rows.replace(",", ";").replace(".", ","), table.size, ""),
        "name = value": ("", "".join(f"x = {value}\n" for value in values), table.size, ""),
        "JSON": ("[", json.dumps(values)[1:-1] + ",", table.size, '"end"]'),
        "JSON lines": ("", table.to_json(orient="records", lines=True), table.size, ""),
        "R's vector": ("[1] ", vector.replace(",", " ")[4:] + "[9] ", table.size, "\n"),
        "Fortran": ("", "".join(f"{v:15.7E}\n" for v in values).replace("E", "D"), table.size, ""),
    }
    for name, (head, body, count, tail) in formats.items():
        repeats = max(size // len(body), 1)
        text = head + body * repeats + tail
        yield name, text.replace(',"end"', "").removesuffix("[9] \n"), int(count) * repeats


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=float, default=10)
    for name, text, count in outputs(int(parser.parse_args().megabytes * 1e6)):
        printed = text.encode()
        start = time.process_time()
        data, _ = stdout.read(dialects.decode(printed)).as_data(NONE, (count,), True)
        print(f"{name:24} {time.process_time() - start:5.2f} s for {data.size:,} numbers")
