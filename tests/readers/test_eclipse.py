from itertools import groupby

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from support import real_data

import msfem

START = "DIMENS\n 3 1 2 /\nPERMX\n 1 2 3 4 5 6 /\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("decks")
    (folder / "sub dir").mkdir()

    def read(text, others=(), **arguments):
        for name, content in {"main.DATA": text, **dict(others)}.items():
            (folder / name).write_text(content)
        return msfem.read_field(folder / "main.DATA", **arguments)

    return read


@settings(max_examples=100)
@given(
    arrays(
        float,
        array_shapes(min_dims=3, max_dims=3, max_side=4),
        elements=st.sampled_from([0.5, 2, 1e-7]),
    ),
    st.lists(st.sampled_from([" ", "\n", "\t", " -- 9 / PERMX\n"]), min_size=1),
    st.sampled_from(["/", " / 7 8", "\n/"]),
)
def test_repeat_counts_and_comments(read, field, gaps, end):
    runs = [(len(list(same)), v) for v, same in groupby(field.ravel(order="F").tolist())]
    tokens = [f"{n}*{v}" if n > 1 else f"{v:.3E}".replace("E", "D") for n, v in runs]
    body = "".join(gaps[k % len(gaps)] + token for k, token in enumerate(tokens))
    header = "SPECGRID\n {} {} {} 1 F /\nPORO\n 1*0.2 /\nPERMX".format(*field.shape)
    np.testing.assert_array_equal(read(header + body + end), field.squeeze())


WORDS = "PERMX PERMY COPY MULTIPLY EQUALS BOX ENDBOX INCLUDE DIMENS 1 2 6*2 3* 0*1 -1 1e ' / --"


@settings(max_examples=500)
@given(st.lists(st.sampled_from([*WORDS.split(), "\n", "\n", "/\n"]), max_size=20))
def test_any_deck_gives_a_field_or_a_clear_error(read, words):
    try:
        assert read(START + " ".join(words)).shape == (3, 2)
    except msfem.InputError as error:
        assert error.__cause__ is None  # no accidental exception


@pytest.mark.parametrize(
    ("text", "keyword", "expected"),
    [
        ("", None, [1, 2, 3, 4, 5, 6]),
        (
            "COPY\n PERMX PERMZ /\n/\nMULTIPLY\n 'PERMZ' 0.5 /\n PERMX 7 /\n/",
            "permz",
            [0.5, 1, 1.5, 2, 2.5, 3],
        ),
        ("MULTIPLY\n PERMX 10 2 3 1 1 2 2 /\n PERMX 2 /\n/", None, [1, 2, 3, 4, 100, 120]),
        ("SKIP300\nMULTIPLYX by two\n PERMR,2/\n/\nENDSKIP", None, [2, 4, 6, 8, 10, 12]),
        ("FAULTS\n END 1 1 1 1 1 1 X /\n/\nADD\n PERMX 1 /\n/", None, [2, 3, 4, 5, 6, 7]),
        (
            "PERMY in mD/ft\n 1 2 3 4 1* 6 /\nCOPYREG\n PERMY PERMZ 1 /\n/",
            "PERMY",
            [1, 2, 3, 4, 2, 6],
        ),
        ("ADD\n PERMX 1 4* 1 1 /\n/\nPORO 6*1 /", None, [2, 3, 4, 4, 5, 6]),
        (
            "BOX\n 1 1 1 1 1 2 /\nPERMX\n 8 1* /\nENDBOX\nEQUALS\n PERMX 0 3 3 4* /\n/",
            None,
            [8, 2, 0, 4, 5, 0],
        ),
        (
            "CARFIN\n 'L' 1 1 1 1 1 1 /\nPERMX\n 9 /\nENDFIN\nSKIP\nPERMX\n6*0 /\nENDSKIP",
            None,
            [1, 2, 3, 4, 5, 6],
        ),
        (
            "TITLE\nPERMX\nRPTGRID\n PERMX PORO /\nMULTIREG\n PORO 2 1 /\n/\nEND\nPERMX\n6*0 /",
            None,
            [1, 2, 3, 4, 5, 6],
        ),
    ],
)
def test_operations(read, text, keyword, expected):
    assert read(START + text, keyword=keyword).ravel(order="F").tolist() == expected


def test_includes(read):
    files = {"sub dir/a.inc": "INCLUDE\n-- next\n b.inc\n/\n", "b.inc": "PERMX\n 4*2.5 /"}
    deck = "INCLUDE\n 'sub dir/a.inc' / comment\nMULTIPLY\n PERMX 2 /\n/"
    assert read(deck, files, shape=(2, 2)).tolist() == [[5, 5], [5, 5]]
    with pytest.raises(msfem.InputError, match="4 values.*give its shape"):
        read(deck, files)
    fan = {f"{k}.inc": f"INCLUDE\n {k + 1}.inc /\n" * 9 for k in range(12)} | {"12.inc": ""}
    with pytest.raises(msfem.InputError, match="limit"):
        read("INCLUDE\n 0.inc /", fan)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (START + "INCLUDE\n 'main.DATA' /", "includes itself"),
        (START + "INCLUDE\n gone.inc /", "gone.inc.*not found"),
        (START + "PERMX\n 1000000000000*1 /", "limit"),
        ("DIMENS\n 99999 99999 99 /\nPERMX\n 1 /", "limit"),
        (START + "PERMX\n 5*1 /", "5 values.*needs 6"),
        (START + "PERMX\n 6*1", "end with one /"),
        (START + "PERMX\n 5*1 1,5 /", "7 values.*no decimal mark"),
        (START + "MULTIREG\n PERMX 2 1 /\n/", "MULTIREG.*not supported"),
        (START + "MAXVALUE\n 'PERMX' 2 /\n/", "MAXVALUE.*not supported"),
        (START + "OPERATE\n PERMX 6* MULTX PORO 2 /\n/", "OPERATE.*not supported"),
        (START + "NEWTHING\n PERMX 2 /\n/", "not supported|end with one /"),
        (START + "IMPORT\n 'file' /", "IMPORT.*not supported"),
        (START + "MULTIPLY\n PERMX 2 1 4 4* /\n/", "outside the grid"),
        ("DIMENS\n 2 2 1 /\nCOPY\n PERMY PERMX /\n/", "no value in 4 cells"),
        ("DIMENS\n 2 2 1 /\nPORO\n 4*1 /", "'PERMX'.*PORO"),
    ],
)
def test_refusals(read, text, cause):
    with pytest.raises(msfem.InputError, match=cause):
        read(text)


def test_real_decks():
    deck = msfem.read_field(real_data("SPE10_MODEL1.DATA"))
    assert deck.shape == (100, 20)
    assert deck[:2, 0].tolist() == [69.449, 84.4631]
    included = msfem.read_field(real_data("PERM_SPE10MODEL1.INC"), shape=(100, 1, 20))
    np.testing.assert_array_equal(included, deck)
    fault = msfem.read_field(real_data("Cart2D_Fault.GRDECL"))
    assert fault.shape == (15, 8)
    assert (fault[:3, 0].tolist(), fault[0, 1], fault[-1, -1]) == ([272, 275, 261], 273, 260)


def test_cell_sizes(tmp_path):
    (path := tmp_path / "k.data").write_text(START + "DX\n 1 2 4 /\nDZV\n 2*5 /\n")
    widths, height = msfem.read_cell_size(path)
    assert (widths.tolist(), height) == ([1, 2, 4], 5)
    path.write_text(START + "EQUALS\n DX 2 /\n/\nDZ\n 1 2 3 3*2 /")
    with pytest.warns(UserWarning, match="DZ also varies"):
        assert msfem.read_cell_size(path) == (2, 2)
