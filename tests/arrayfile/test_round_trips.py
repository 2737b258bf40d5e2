"""Whatever is written in an accepted layout comes back equal, or a message says that it may not."""

import csv
import gzip
import io
import warnings
from itertools import groupby

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import lodfenics as lod

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=60)
SHAPES = array_shapes(min_dims=2, max_dims=2, min_side=2, max_side=5)
# Small whole numbers can pass for an index or a size. Eighths are exact in all formats below.
NUMBERS = st.integers(0, 3).map(float) | st.integers(-9000, 9000).map(lambda count: count / 8)
MAPS = arrays(float, SHAPES, elements=NUMBERS)
HOLED_MAPS = arrays(float, SHAPES, elements=NUMBERS | st.just(np.nan))


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("arrays") / "a.txt"

    def save_and_read(data, text, *name, **options):
        """The array, and whether it came without a warning."""
        text = text.replace("\n", pick(data, "\n", "\r\n", "\r"))
        encoded = text.encode(pick(data, "utf-8", "utf-8-sig", "utf-16", "cp1252"))
        path.write_bytes(pick(data, bytes, gzip.compress)(encoded))
        with warnings.catch_warnings(record=True, action="always") as caught:
            return lod.read_array(path, *name, **options), not caught

    return save_and_read


def pick(data, *options):
    return data.draw(st.sampled_from(options))


def wrapped(words, width, between=" "):
    return "".join(
        between.join(words[at : at + width]) + "\n" for at in range(0, len(words), width)
    )


def with_repeats(values):
    return [f"{len(list(run))}*{value}" for value, run in groupby(values.ravel())]


@settings(SEEDED, max_examples=200)
@given(HOLED_MAPS, st.data())
def test_rows_of_numbers(read, values, data):
    delimiter = pick(data, *",;\t| ")
    mark = pick(data, ".", ",") if delimiter == ";" else "."
    missing = "nan" if delimiter == " " else pick(data, "", "NA", "#N/A")
    form = pick(data, "{}", "{:.10g}", "{:.7E}")
    rows = [
        [missing if np.isnan(value) else form.format(value).replace(".", mark) for value in row]
        for row in values
    ]
    heading = pick(data, [], [f"k{column}" for column in range(len(rows[0]))])
    if heading and pick(data, False, True):
        heading = ["", *heading]
        rows = [[str(index), *row] for index, row in enumerate(rows)]
    closing = pick(data, [], [""])
    titles = pick(data, [], [["Höhen"]], [["Clay, 2024-05-17"], []], [["# 3 by 4"]])
    text = io.StringIO()
    table = [row + closing for row in (heading, *rows) if row]
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(titles + table)
    try:
        found, is_silent = read(data, text.getvalue(), shape=pick(data, None, values.shape))
    except ValueError:
        assert np.isnan(values).any()
    else:
        assert not is_silent or np.array_equal(found, values, equal_nan=True)


@SEEDED
@given(MAPS, st.data())
def test_named_columns(read, values, data):
    names = [f"k{column}" for column in range(values.shape[1])]
    units = [name + pick(data, "", " (m/d)", " [m2 / s]", " in m/s", " m/d") for name in names]
    between = pick(data, " ", "\t", ",", "; ")
    gslib = f"Run 3\n{len(names)}\n" + "\n".join(units)
    heading = pick(data, between.join(units), gslib, "# " + between.join(names))
    text = f"{heading}\n{wrapped([*map(str, values.ravel())], len(names), between)}"
    column = pick(data, *range(len(names)))
    found, is_silent = read(data, text, names[column].upper())
    assert is_silent and np.array_equal(found, values[:, column])


@SEEDED
@given(HOLED_MAPS, st.data())
def test_ascii_grids(read, values, data):
    rows, columns = values.shape
    lines = [f"ncols {columns}", f"NROWS {rows}", "xllcorner 5", "yllcenter\t7", "cellsize 2"]
    esri = "\n".join(data.draw(st.permutations(lines)))
    header, missing = pick(
        data,
        (esri, -9999),
        (f"{esri}\nnodata_value -3.4e38", -3.4e38),
        (f"DSAA\n{columns} {rows}\n0 1\n0 1\n-9 9", 1.70141e38),
    )
    words = [*map(str, np.nan_to_num(values, nan=missing).ravel())]
    found, is_silent = read(data, f"{header}\n{wrapped(words, pick(data, 1, 3, columns))}")
    assert is_silent and np.array_equal(found, values, equal_nan=True)


@SEEDED
@given(MAPS, st.data())
def test_eclipse_keywords(read, values, data):
    decoy = f"PERMX\n {values.size}*7 /\n"
    harmless = [
        f"SKIP\n{decoy}ENDSKIP\n",
        f"CARFIN\n 'A' /\n{decoy}ENDFIN\n",
        "TITLE\nCopy of PERMX\n",
        "-- MULTIPLY\nNOECHO\n",
        "COPY  along y\n PERMX PERMY /\n/\n",
        f"DIMENS\n {values.shape[1]} {values.shape[0]} 1 /\n",
    ]
    before, after = ("".join(data.draw(st.lists(st.sampled_from(harmless)))) for _ in range(2))
    words = pick(data, [*map(str, values.ravel())], with_repeats(values))
    listing = f"{pick(data, 'PERMX', 'permx  in mD')}\n{wrapped(words, pick(data, 1, 4))}/ done\n"
    text = before + listing + after + pick(data, "", f"END\n{decoy}")
    found, is_silent = read(data, text, "PERMX", shape=values.shape)
    assert is_silent and np.array_equal(found, values)


@SEEDED
@given(MAPS, st.data())
def test_modflow_layers(read, values, data):
    text = pick(data, "", "hk LAYERED\n", "# Layers 1 to 5\n")
    for layer in values:
        factor = pick(data, 1, 0.25, -4)
        stored = layer / factor
        control, words, between = pick(
            data,
            (f"INTERNAL FACTOR {factor} IPRN 3", [*map(str, stored)], ", "),
            (f"internal {factor} (free) -1 sand", with_repeats(stored), " "),
            (f"INTERNAL {factor} (3E14.7) 0", [f"{value:14.7E}" for value in stored], ""),
            (f"{11:10}{factor:10}(3F10.5)", [f"{1e5 * value:10.0f}" for value in stored], ""),
        )
        text += f"{control}\n{wrapped(words, 3, between)}"
    found, is_silent = read(data, text, shape=values.shape)
    assert is_silent and np.array_equal(found, values)


@settings(SEEDED, max_examples=200)
@given(st.data())
def test_any_text_gives_an_array_or_a_message(read, data):
    words = 'INTERNAL CONSTANT FACTOR (2F3.1) BEGIN END PERMX COPY TITLE DIMENS DSAA ncols k # " /'
    words = [*words.split(), "0", "1", "2", "2.5", "3*", "-", ",", "\t", "\n", "\n", "\n"]
    text = " ".join(data.draw(st.lists(st.sampled_from(words), max_size=14)))
    try:
        found, _ = read(data, text, pick(data, None, "k", "PERMX"), shape=pick(data, None, 2))
    except ValueError as error:
        assert "a.txt: " in str(error)
    else:
        assert found.dtype == float
