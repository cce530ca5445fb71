import numpy as np
import pandas as pd
import pytest
import torch

from torch_gibq.recipes.data import DataError
from torch_gibq.recipes.data.arrays import load_arrays
from torch_gibq.recipes.data.numerals import read_number
from torch_gibq.recipes.data.spreadsheets import read_table

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(RANDOM.normal(size=(40, 3)).round(3) * [1, 10, 4000], columns=["a", "Größe, cm", "price"]).round(3)


def saved(tmp_path, text, encoding="utf-8"):
    (tmp_path / "own.csv").write_bytes(text.encode(encoding))
    return tmp_path / "own.csv"


def csv(**options):
    return TABLE.to_csv(**{"index": False, "lineterminator": "\n", **options})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        csv(),
        csv(sep="\t", lineterminator="\r\n"),
        csv(sep=";", decimal=","),
        csv(decimal=","),
        csv(sep="|", lineterminator="\r"),
        csv(index=True),
        csv(float_format="{:,.3f}".format),
        csv(quoting=1),
        "sep=;\n" + csv(sep=";"),
        "Prices, by size;;\nprice;2024;\n;;\n" + csv(sep=";", decimal=",").replace("\n", "\n;;\n\n"),
        "A title\n\n" + csv().replace("\n", ",,\n"),
    ],
    ids=range(11),
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, text, encoding):
    x, y = read_table(saved(tmp_path, text, encoding), ["PRICE", "größe, cm"])
    np.testing.assert_array_equal(np.hstack([x, y]), TABLE.to_numpy()[:, [0, 2, 1]])


@pytest.mark.parametrize(
    ("cell", "mark", "number"),
    [
        ("1.234,5", ",", 1234.5),
        ("1'234.5", ".", 1234.5),
        ("\N{MINUS SIGN}1 234,5 €", ",", -1234.5),
        ("($12.50)", ".", -12.5),
        ("7,1%", ",", 0.071),
        ("1,5E-03", ",", 0.0015),
        ("8.5-", ".", -8.5),
        ("TRUE", ",", 1),
        *((cell, ".", None) for cell in ("1,5", "0,123", "1_0", "nan", "1e999", "", "2024-01-02", "1.2.3", "%")),
    ],
)
def test_numbers_as_spreadsheets_show_them(cell, mark, number):
    assert read_number(cell, mark) == number


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2\n3,4\n", "has no header"),
        ("a,y\ncm,kg\n1,2\n3,4\n5,6\n", "Line 2 .* 'cm' in the column 'a'"),
        ("a,b\n1,2\n", "with --target. It has a, b"),
        ("a,y\n1,2\n\n,4\n", "Line 4 .* nothing in the column 'a'"),
        ("a,y\n1,2\n3,#DIV/0!\n", "Line 3 .* '#DIV/0!' in the column 'y'"),
        ("a,y\n1,2\n1,2\n3,5,4\n", "Line 4 .* 3 cells"),
        ("a;y\n1,234;2\n7;3\n", "'1,234' in line 2 .* --decimal"),
        ("a;y\n1,5;2\n2,5;3\n0.5;4\n", "Line 4 .* '0.5'"),
        ("name,a,y\nb,1,2\nc,1,2\nTotal,2,4\n", "Line 4 .* totals"),
        ("name,y\nb,2\n", "no inputs"),
    ],
)
def test_a_table_that_could_be_misread_is_refused_with_its_cause(tmp_path, text, cause):
    with pytest.raises(DataError, match=cause):
        read_table(saved(tmp_path, text), [])


def test_columns_that_go_unused_are_named(tmp_path, capsys):
    x, _ = read_table(saved(tmp_path, "id,note,a,y\n1,fine,5,2\n2,good,6,3\n"), [], ["ID"])
    assert x.tolist() == [[5], [6]]
    assert "not used: note." in capsys.readouterr().err


@pytest.mark.parametrize("names", ["X Y X_test Y_test", "x_train y_train x_test y_test", "inputs labels testX testY"])
def test_arrays_are_found_under_their_usual_names(tmp_path, capsys, names):
    x, y = RANDOM.normal(size=(2, 30, 2))
    np.savez(tmp_path / "a.npz", **dict(zip(names.split(), (x[:20], y[:20], x[20:], y[20:]), strict=True)), x_val=x)
    task = load_arrays(tmp_path / "a.npz")
    torch.testing.assert_close(task.test.y, torch.tensor(y[20:] - y[:20].mean(0)).float())
    assert "not used: x_val." in capsys.readouterr().err


def test_two_arrays_that_could_be_the_input_are_refused(tmp_path):
    np.savez(tmp_path / "a.npz", data=np.ones(20), features=np.ones(20), y=np.ones(20))
    with pytest.raises(DataError, match="data and features"):
        load_arrays(tmp_path / "a.npz")


@pytest.mark.parametrize(
    ("target", "options", "classes"),
    [
        (lambda x: x.argmax(1), {}, 6),
        (lambda x: x.argmax(1) + 1.0, {}, 6),
        (lambda x: x[:, 0] > 0, {}, 2),
        (lambda x: np.array(list("uvwxyz"))[x.argmax(1)], {}, 6),
        (lambda x: (2 * x[:, 0]).round(), {}, 0),
        (lambda x: x.argmax(1), {"classes": False}, 0),
    ],
)
def test_class_labels_are_told_from_quantities(tmp_path, target, options, classes):
    x = RANDOM.normal(size=(600, 6))
    np.savez(tmp_path / "a.npz", x=x, y=target(x))
    task = load_arrays(tmp_path / "a.npz", **options)
    assert (len(task.class_names), task.train.y.shape[1]) == (classes, classes or 1)
