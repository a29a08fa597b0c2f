import contextlib
import gzip

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from support import real_data

import msfem
from msfem.readers import limits


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "field.csv"

    def read(content, **arguments):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return msfem.read_field(path, **arguments)

    return read


@settings(max_examples=300)
@given(
    arrays(
        float, array_shapes(min_dims=2, max_dims=2, min_side=2), elements=st.floats(allow_nan=False)
    ),
    st.sampled_from(
        [
            (" ", "."),
            ("   ", ","),
            ("\t", "."),
            ("\t", ","),
            (",", "."),
            (", ", "."),
            (";", "."),
            (";", ","),
        ]
    ),
    st.sampled_from(["e", "E", "D"]),
    st.sampled_from(["", "# 1 2\n", "Permeability of layer 60, in mD\n\n", "sep=;\n", "% é\n"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    st.booleans(),
)
def test_a_table_as_people_save_it(read, table, marks, exponent, title, newline, encoding, zipped):
    table = np.clip(table, -1e300, 1e300)
    cells = [
        [f"{v:.17e}".replace(".", marks[1]).replace("e", exponent) for v in row] for row in table
    ]
    data = (
        (title + "".join(marks[0].join(row) + "\n" for row in cells))
        .replace("\n", newline)
        .encode(encoding)
    )
    np.testing.assert_array_equal(read(gzip.compress(data) if zipped else data), table)


@settings(max_examples=500)
@given(st.text('0123456789 \t\n,;.-+eD"#x', max_size=40) | st.binary(max_size=30))
def test_any_text_gives_a_table_or_a_clear_error(read, content):
    with contextlib.suppress(msfem.InputError):
        try:
            assert read(content).ndim in (2, 3)
        except msfem.InputError as error:
            assert error.__cause__ is None or isinstance(content, bytes)  # no accidental exception
            raise


@pytest.mark.parametrize(
    "text",
    [
        "x y map of a layer\n1.5 2 3\n4 5 6",
        "a,b,c\n1.5,2,3\n4,5,6\n",
        ",0,1,2\n0,1.5,2,3\n1,4,5,6\n",
        '"","V1","V2","V3"\n"1",1.5,2,3\n"2",4,5,6\n',
        ";;;\n;Title;;\n;1,5;2;3;\n;;;\n;4;5;6;\n",
        '"1,5","2","3"\n"4","5","6"',
        "1.5 2 3  # first\n\n+4 5. .6e1\n\x1a",
        "1.5\u00a02\u00a03\n4 5 6",
    ],
)
def test_headers_labels_and_padding(read, text):
    assert read(text).tolist() == [[1.5, 2, 3], [4, 5, 6]]


def test_thousands_separators_where_they_are_certain(read):
    for text in ('"1,234.5",2\n"3,000",4', "1.234,5;2\n3.000;4"):
        assert read(text).tolist() == [[1234.5, 2], [3000, 4]]


@pytest.mark.parametrize("delimiter", ["\t", ";", ",", " "])
def test_no_break_spaces_separate_thousands(read, delimiter):
    text = "1\u00a0250|3\u202f400|7\n12\u00a0000\u00a0000|4.5|525".replace("|", delimiter)
    assert read(text).tolist() == [[1250, 3400, 7], [12e6, 4.5, 525]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,250\t3,400\n2,000\t1,125", "'1,250' is read as 1.25, but"),
        ("1.250;340\n2.000;11", "'1.250' is read as 1.25, but"),
        ("1.250\t340\n2.000\t1.100", "'1.250' is read as 1.25, but"),
        ("a,b,c\n1.25,3,\n2,1,", "column 'c' holds no values"),
    ],
)
def test_a_doubtful_reading_gets_a_warning(read, text, cause):
    with pytest.warns(UserWarning, match=cause):
        assert read(text)[:, 0].tolist() == [1.25, 2]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("text", ["1,250;3,400\n2,000;1,125", "```\n1.250 3.400\n2.000 1.125\n```"])
def test_three_decimals_as_their_locale_writes_them(read, text):
    assert read(text).tolist() == [[1.25, 3.4], [2, 1.125]]


@pytest.mark.parametrize(
    "text", ["1 2 3 4 5 6", "1\n2\n3\n4\n5\n6", "1 2 3 4\n5 6", "1,0\n2\n3\n4\n5\n6"]
)
def test_in_a_flat_list_x_runs_fastest(read, text):
    assert read(text, shape=(3, 2)).tolist() == [[1, 4], [2, 5], [3, 6]]
    with pytest.raises(msfem.InputError, match="6 numbers.*shape"):
        read(text)
    with pytest.raises(msfem.InputError, match="6 numbers"):
        read(text, shape=(2, 2))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no numbers"),
        ("1,2,3\n4,,6\n7,8,9", "line 2, column 2: the value is missing"),
        ("1\t\t3\n4\t5\t6", "line 1, column 2"),
        ("1 2 3\n4 5\n", "line 2 has 2 values"),
        ("1 2 3\n4 5 6\nTotal 7 9", "line 3, column 1: 'Total'"),
        ("1.O 2.0 3.0\n4 5 6\n7 8 9", "line 1, column 1: '1.O'"),
        ("NA NA\n1 2\n3 4", "line 1"),
        ("#DIV/0!,2.5\n3.5,4\n5,6", "line 1, column 1: '#DIV/0!'"),
        ("a,b,note\n1.5,2,ok\n3.5,4,ok", "line 2, column 3: 'ok'"),
        ("1_0 2\n3 4", "'1_0'"),
        ("1,5\n2,5\n", "two values, or one with a decimal comma"),
        ("1,234\t5\n6\t7", "'1,234' may be a decimal mark or separate thousands"),
        ("1 250\t3 400\n1 500\t4 800", "'1 250' may separate thousands or two values"),
        ("1 250;3 400\n1 500;4 800", "'1 250' is not a number"),
        ("<0.1,2\n3.5,4\n5,6", "line 1, column 1: '<0.1'"),
        ("1;2\n#NV;4\n5;6", "line 2, column 1: '#NV'"),
        ("1;2\n#¡VALOR!;4\n5;6", "line 2, column 1"),
        ("0,1,2\n1.5,2.5,3.5\n1.5,2.5,3.5", "may be a header"),
        (b"\x00\x01\x02" * 3, "not text"),
        (gzip.compress(b"1 2\n3 4", mtime=0)[:-9], "damaged"),
    ],
)
def test_ambiguous_or_damaged_tables_name_the_cause(read, text, cause):
    with pytest.raises(msfem.InputError, match=f"field.csv.*{cause}"):
        read(text)


def test_size_limits(read, monkeypatch):
    with pytest.raises(msfem.InputError, match="limit"):
        read("1 2", shape=(10**6, 10**6))
    monkeypatch.setattr(limits, "MOST_TEXT_BYTES", 1000)
    with pytest.raises(msfem.InputError, match="limit of 1,000 bytes"):
        read(gzip.compress(b"1 2\n" * 300))


@pytest.mark.parametrize("name", ["spe10_layer10.txt", "spe10_layer60.txt"])
def test_real_layers(name):
    np.testing.assert_array_equal(msfem.read_field(real_data(name)), np.loadtxt(real_data(name)))
