"""Tables of times and values, as people and programs save them."""

import random
import time

import numpy as np
import pytest
from firedrake import COMM_WORLD

from relaxed_hdg import Signal, read_signal

ROWS = [[0, 1], [0.5, 2.5], [1, 1]]


@pytest.fixture
def read(tmp_path):
    def read(content, **arguments):
        path = tmp_path / "rates"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_signal(path, **arguments)

    return read


@pytest.mark.parametrize(
    "content",
    [
        "3 16\n0 1\n0.5 2.5\n1 1",
        " 0.000D+00  0.100D+01\n 0.500D+00  0.250D+01\n 0.100D+01  0.100D+01\n",
        "0d0 1d0\n.5\t2.5\n+1. 1\n",
        "0\t\t1\n0.5\t2.5\n1\t\t1",
        "/* 1 2\n3 4 */\nFoamFile\n{\n  version 2.0;\n}\n3\n(\n(0 1)\n(0.5 2.5)\n(1 1)\n);\n",
        "table 3((0 1) (0.5 2.5) (1 1));",
        "[(0, 1), (0.5, 2.5), (1, 1)]",
        "0 1 % start\n0.5 2.5 // 2 beats\n1 1 ! end",
        "t,Q,note\n0,1,\n0.5,2.5,peak\n1,1,\n",
        ",t,Q\n,0,1\n,0.5,2.5\n,1,1",
        "0 s,1 ml/s\n0.5 s,2.5 ml/s\n1 s,1 ml/s\n",
        "0 1 m^3/s\n0.5 s 2.5 m^3/s\n1 s 1 m^3/s\n",
        "2024 survey\nPatient 12\n0 1\n0.5 2.5\n1 1",
        "Patient 12 on day 3\n2024 survey of 3 beats\nt Q\n0 1\n0.5 2.5\n1 1",
        "Samples,3\nQ,Time [s]\n1,0\n2.5,0.5\n1,1",
        "```\n| t | Q |\n|---|---|\n| 0 | 1 |\n| 0.5 | 2.5 |\n| 1 | 1 |\n```",
        "0,000;1,000\n0,500;2,500\n1,000;1,000",
    ],
)
def test_spellings(content, read):
    assert read(content).rows.tolist() == ROWS


@pytest.mark.parametrize(
    "content",
    [
        "0\t950.5\n0.5\t1,200\n1\t950.5",
        't,Q\n0,950\n0.5,"1,200"\n1,950',
        "0;950\n0,5;1.200\n1;950",
        "0;950\n1;1\u00a0200\n2;950",
        "0 950\n1 1,200E+03\n2 950",
    ],
)
def test_thousands(content, read):
    assert read(content).rows[1, 1] == 1200


@pytest.mark.parametrize(
    "content, message",
    [
        ("", "two rows or more"),
        ("t,Q\n0,1", "two rows or more"),
        ("0:00,1\n0:01,2", "line 2: '0:01,2' is no row"),
        ("0,1\n1,x\n2,1", "line 2: '1,x' has no number for the value"),
        ("0;1\n1;nan", "line 2"),
        ("0;1\n1;1e999", "line 2.*too large"),
        ("0,1\n#DIV/0!,2\n2,1", "line 2.*no number for the time"),
        ("0,0,1\n1,1,1", "line 1.*3 numbers"),
        ("0,950\n0.5,1,200\n1,950", "line 2.*thousands"),
        ("0\t950\n1\t1,200", "line 2.*1.2 or 1200"),
        ("0;950\n1;1.200", "line 2.*1.2 or 1200"),
        ("0 1\n2 1\n1 1", "line 3.*1 follows 2"),
        ("0 s,1\n500 ms,2\n1 s,1", "line 3.*'s'.*line 2 has 'ms'"),
        ("about 0 1\n1 2\n2 3", "line 1.*put # before it"),
        ("0.0.,1\n1,2\n2,3", "line 1.*put # before it"),
        ("time,0,10\nQ,5,5", "line 1.*times in a row"),
        ("0;1\n1,2\n2;3", "line 2.*one cell.*';'"),
        ("0,5;(12,5)\n1;2\n2;3", "line 1"),
        ("0,1.5x10^3\n1,2.5x10^3", "line 2"),
        *[
            (f"t,Q\n{row}\n0.5,3\n1,1", "line 2.*put # before it")
            for row in ("0,n/a", "0,", ",1", "#N/A,1", "about 0,1", "start,1", "nan,nan")
        ],
        (b"PK\x03\x04", "workbook"),
        ("0,1\n1,2".encode("utf-16-le"), "not plain text"),
        ("version https://git-lfs.github.com/spec/v1", "Git LFS"),
    ],
)
def test_bad_tables(content, message, read):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_columns(read):
    for content in (
        ",t [s],p,Q\n0,0,7,1\n1,0.5,,2.5\n2,1,7,1",
        "# n t [s] p Q\n0 0 7 1\n1 0.5 7 2.5\n2 1 7 1",
    ):
        assert read(content, columns=("t [s]", "Q")).rows.tolist() == ROWS
        assert read(content, columns=(1, 3)).rows.tolist() == ROWS
        with pytest.raises(ValueError, match=r"no single column 'q'.*'p', 'Q'"):
            read(content, columns=(1, "q"))
    with pytest.raises(ValueError, match="line 2.*3 numbers, but line 1 has 4"):
        read("0 1 2 3\n1   2 3", columns=(0, 1))
    with pytest.raises(TypeError, match="columns must be a pair"):
        read("0 1\n1 1", columns="tQ")


def saved(rows, rng):
    """The rows in a random style, whose numbers have two decimals."""
    delimiter = rng.choice([",", ", ", ";", "\t", " ", "   ", " | "])
    sign, quote = rng.choice(".,"), rng.choice(["", '"'])
    thousands = rng.choice(["", "'", "\u00a0", {".": ",", ",": "."}[sign]])
    if delimiter.strip(" ") in ("", ",") and {sign, thousands} & {delimiter[0], "\u00a0"}:
        quote = '"'
    units = rng.choice([("", ""), (" s", " µl/s"), ("s", "ml")])
    style = rng.choice([",.2f", ".9e", ".9E"])

    def cell(value, unit):
        number = format(value, style).translate({ord(","): thousands, ord("."): sign})
        return f"{quote}{number}{unit}{quote}"

    lines = rng.choice([[], ["Flow in 2024", ""], [f"Zeit{delimiter}Durchfluß"], ["# t Q"]])
    for row in rows:
        lines.append(delimiter.join(map(cell, row, units)) + rng.choice(["", "", " ", " # 1 2"]))
        lines += rng.choice([[], [], [""], ["% 3 4"]])
    text = rng.choice(["\n", "\r\n", "\r"]).join(lines)
    return text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))


def random_rows(rng):
    times = sorted(rng.sample(range(rng.choice([50, 10**6])), rng.randint(3, 8)))
    size = rng.choice([300, 10**6, 10**9])
    return [[time / 100, rng.randint(-size, size) / 100] for time in times]


def test_every_style_gives_the_same_rows(read, cases=150):
    rng = random.Random(0)
    for _ in range(cases):
        content = saved(rows := random_rows(rng), rng)
        assert read(content).rows.tolist() == rows, content


def test_a_bad_cell_is_never_skipped(read, cases=300):
    rng = random.Random(1)
    for _ in range(cases):
        cells = [list(map(str, row)) for row in random_rows(rng)]
        index = rng.choice([0, rng.randrange(len(cells))])
        cells[index][rng.randrange(2)] = rng.choice(["", "n/a", "NaN", "-", "#REF!", "inf", "?"])
        head = rng.choice([[], [["t", "Q"]]])
        content = "\n".join(map(rng.choice(",;\t ").join, head + cells))
        with pytest.raises(ValueError, match=f"line {index + len(head) + 1}:"):
            print(repr(content), read(content).rows)


def test_damaged_files_give_a_curve_or_name_the_file(read, cases=300):
    rng = random.Random(2)
    for _ in range(cases):
        content = bytearray(saved(random_rows(rng), rng))
        for _ in range(rng.randint(1, 4)):
            place = rng.randrange(len(content))
            piece = rng.choice(
                [b"", b"e307", b"e-320", b"/*", *(bytes([c]) for c in b'09.,;"(\n-')]
            )
            content[place : place + rng.randrange(3)] = rng.choice([piece, rng.randbytes(1)])
        try:
            signal = read(bytes(content))
        except ValueError as error:
            assert "rates" in str(error), content
            continue
        times, values = signal.rows.T
        found = list(map(signal.function, times))
        assert found == pytest.approx(values, abs=1e-6 * np.abs(values).max()), content


@pytest.mark.parametrize(
    "piece", ["1", "1,", "1 ", " ", "(", "(1 2)", "/*", '"', "a ", "#A", "1 ("]
)
def test_long_lines_take_no_long_time(piece, read):
    before = time.process_time()
    with pytest.raises(ValueError, match="rates"):
        read(piece * 20_000 + "x")
    assert time.process_time() - before < 3


def test_the_curve_is_smooth_and_does_not_ring(read):
    def curve(times, values, period):
        text = "\n".join(f"{time} {value}" for time, value in zip(times, values))
        return np.array(list(map(read(text, period=period).function, between)))

    times, between = np.linspace(0, 1, 33), np.linspace(-1, 2, 999)
    for own in (times, times[:-1]):  # with and without the row that ends the period
        found = curve(own, np.sin(np.pi * own) ** 2, 1)
        assert found == pytest.approx(np.sin(np.pi * between) ** 2, abs=1e-5)
    assert np.ptp(curve(times, 1 * (np.abs(times - 0.5) < 0.2), 1)) == pytest.approx(1)


def test_times_outside_the_table(read):
    ramp = "1 0\n2 3"
    assert read(ramp).function(2 + 1e-15) == pytest.approx(3)
    for outside in (0.99, 2.01):
        with pytest.raises(ValueError, match=f"covers t = 1 to 2.*t = {outside}"):
            read(ramp).function(outside)
    with pytest.raises(ValueError, match="starts with 0, and ends with 3"):
        read(ramp, period=1)
    with pytest.raises(ValueError, match="more than a period of 0.5"):
        read(ramp, period=0.5)


@pytest.mark.parallel([1, 2])
def test_rank_0_reads_for_all(shared_path):
    path = shared_path / f"rates {COMM_WORLD.rank}.csv"
    with pytest.raises(FileNotFoundError):
        read_signal(path)
    if COMM_WORLD.rank == 0:
        path.write_text("0,1\n0.5,2.5\n1,1")
    signal = read_signal(path)
    assert isinstance(signal, Signal) and signal.rows.tolist() == ROWS
    if COMM_WORLD.rank == 0:
        path.write_text("0,1\n0.5,x")
    with pytest.raises(ValueError, match="line 2"):
        read_signal(path)


def test_a_signal_can_be_called_with_times(read):
    rate = read("0 1\n0.5 2.5\n1 1\n", period=1)
    assert rate(1.5) == pytest.approx(2.5)
    assert rate(np.array([0, 0.5, 1])) == pytest.approx([1, 2.5, 1])
    assert Signal(lambda t: 2 * rate(t - 0.25))(0.75) == pytest.approx(5)
    assert rate("+") is rate
