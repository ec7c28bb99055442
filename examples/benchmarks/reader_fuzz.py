"""Feed the reader of programs' output damaged and repetitive text, under caps on memory and time.

Every input must be read, or refused with the reader's own error, in time that follows its length.
"""

import argparse
import random
import resource
import signal
import sys
import time
import warnings

from glabcjax.simulators.labels import NONE, Labels
from glabcjax.simulators.programs import dialects, stdout
from glabcjax.simulators.programs.readings import UnclearOutput

SAMPLES = [
    "1.5 2\n3.5 4\n5.5 6\n",
    "a,b\n1.5,2\n3.5,\n5.5,6\n",
    '"";"a";"b"\n"1";1,5;2\n"2";3,5;4\n',
    "date\tb\ta\n2020-01-01\t2\t1.5\n2020-01-02\t\t3.5\n",
    "Simulating 20 draws on 8 threads\n# a b\n1 2\n3 4\nDone in 3.2 s\n",
    "a = 1\nb = [2, 3,\n 4]\nx[0]: 5\n",
    "a=1 b=2\na=3 b=4\na=5 b=6\na=7 b=8\na=9 b=0\n",
    '{"a": [1, 2, null], "b": {"a": "3", "c": true}}',
    '{"a":1,"b":[2]}\n{"a":3,"b":[4]}\n',
    '{"columns":["a","b"],"index":[0,1],"data":[[1,2],[3,4]]}',
    '{"a":{"0":1,"1":2},"b":{"0":3,"1":4}}',
    "{'a': array([1., 2.], dtype=float32), 'b': np.float64(3.0)}",
    "[[1. 2.]\n [3. nan]]\n",
    "$a\n[1] 1 2\n[3] NA\n\n$b\n     [,1]\n[1,]    1\n[2,]    2\n     [,2]\n[1,] 3\n[2,] 4\n",
    "     a  b\nday\n0  1.5  2\n1  3.5  4\n\n[2 rows x 2 columns]\n",
    "0    1.5\n1    2.5\nName: a, dtype: float64\n",
    "a =\n   1.0e+03 *\n  Columns 1 through 2\n 1 2\n  Column 3\n 3\n",
    " 0.1000-100 0.2D+01 T F\n| a | b |\n|---|---|\n| 1 | 2 |\n",
]
PIECES = [
    *"0123456789 \t\n\n\n,,;:=.-+eEdD[](){}\"'#*|/\\$%_<>aTF\r\0²٣∞…\x1b\xa0\x85",
    *["NA", "inf", "nan", "TRUE", "1e999", "...", "9" * 400, "\x1b[K", "dtype=", "array(", "  "],
]
PAIR = Labels(parts=(("a", NONE), ("b", NONE)))
ROWS = Labels(((1, 2),))
OBSERVED = [
    *((NONE, shape) for shape in [(), (2,), (3,), (4,), (6,), (2, 2), (3, 2), (2, 3), (1, 2, 2)]),
    (PAIR, (("a", ()), ("b", ()))),
    (PAIR, (("a", (2,)), ("b", (2, 2)))),
    (PAIR._replace(is_table=True), (("a", (3,)), ("b", (3,)))),
    (Labels(ROWS.axes, (), (("a", ROWS), ("b", ROWS)), True), (("a", (2,)), ("b", (2,)))),
    (Labels((("a", "b"),)), (2,)),
    (Labels((("0", "1"), ("a", "b"))), (2, 2)),
]
LONG = 100_000  # characters
SECONDS = 8  # of processor time for one input: far more than linear time needs, at that length


class Stalled(BaseException):
    pass


def damaged(rng: random.Random) -> str:
    text = "".join(rng.choices(SAMPLES, k=rng.choice([1, 1, 1, 2, 3])))
    for _ in range(rng.choice([0, 1, 1, 2, 4, 12])):
        start = rng.randrange(len(text) + 1)
        inserted = "".join(rng.choices(PIECES, k=rng.randrange(3)))
        text = text[:start] + inserted + text[start + rng.choice([0, 0, 1, 2, 8]) :]
    if rng.random() < 0.003:  # one stretch over and over shows what is not linear
        start = rng.randrange(len(text) + 1)
        stretch = text[start : start + rng.choice([1, 1, 2, 3, 8, 30])] or "1"
        text = text[:start] + stretch * (LONG // len(stretch)) + text[start:]
    return text


def stall(*_: object) -> None:
    raise Stalled


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=120)
    parser.add_argument("--gigabytes", type=float, default=2)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    resource.setrlimit(resource.RLIMIT_AS, (int(arguments.gigabytes * 2**30),) * 2)
    signal.signal(signal.SIGPROF, stall)
    warnings.simplefilter("error")
    rng = random.Random(arguments.seed)
    outcomes = {"read": 0, "refused": 0, "failed": 0}
    end = time.monotonic() + arguments.seconds
    while time.monotonic() < end:
        text = damaged(rng)
        names, shapes = rng.choice(OBSERVED)
        signal.setitimer(signal.ITIMER_PROF, SECONDS)
        try:
            stdout.read(dialects.decode(text.encode())).as_data(names, shapes, rng.random() < 0.5)
            outcomes["read"] += 1
        except UnclearOutput:
            outcomes["refused"] += 1
        except (Exception, Stalled) as error:
            outcomes["failed"] += 1
            place = error.__traceback__
            while place.tb_next and "programs" in place.tb_next.tb_frame.f_code.co_filename:
                place = place.tb_next
            where = f"{place.tb_frame.f_code.co_name}:{place.tb_lineno}"
            print(f"{where} {error!r:.100} for {shapes}: {text[:300]!r}")
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
    print(outcomes)
    sys.exit(outcomes["failed"] > 0)
