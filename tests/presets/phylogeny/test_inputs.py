import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import gaussbp as gbp

TREE = "((a:1,b_b:2):0.5,c:3,d:1);"
TRAITS = {"c": [4.0, 1.0], "a": [1.0, np.nan], "b_b": [2.0, 3.0]}
TABLE = pd.DataFrame({"size": [4, 1, 2], "name": list(TRAITS), "speed": [1, np.nan, 3]})
SWAPPED = ["speed", "size"]


def solved(newick=TREE, traits=TRAITS, rate=2, **options):
    post = gbp.infer(gbp.phylogeny(newick, traits, rate, **options))
    return np.append(post.mean("tip"), post.log_evidence)


@pytest.mark.parametrize(
    "newick",
    [
        "((a:1,b_b:2):0.5,c:3,d:1)",
        "(('a':1,'b_b':2)'x, (y):z;':0.5,\"c\":3,'it''s [d]':1);",
        "((a:1,b b :2):0.5,c:3,Kemp's:1)root:7;",
        "[&R] ((a[&host='x']:1,b_b:[&r={1,2}]2)[a [nested] one]:0.5[&&NHX:S=1],c:3,d[5']:1); [end]",
        "((a:1e0,b_b:+2.)95:5E-1,c:.3e+1,d:1.0)80.1/100:0;",
        "\ufeff(\r\n\t(a : 1,\r\n b_b:2) :0.5 ,\r\nc:3,\rd:1\n)\r\n;\r\n\r\n\x1a",
    ],
)
@pytest.mark.parametrize("encoding", [None, "utf-8", "utf-16-le", "utf-16-be", "utf-32-le"])
def test_spellings_of_one_tree(newick, encoding, tmp_path):
    if encoding:
        (tmp_path / "tree").write_bytes(newick.encode(encoding))
    assert_allclose(solved(tmp_path / "tree" if encoding else newick), solved(), rtol=1e-14)


def test_labels():
    assert "ancestor[1]" in repr(gbp.phylogeny(TREE, TRAITS, 1).common_ancestor("b b"))
    g = gbp.phylogeny("(((a:1,'it''s':1)95:1,(c:1,d:1)x:1)Felidae:1,(e:1)x:1);", {"a": 1}, 1)
    assert g["ancestor"].labels.tolist() == [0, "Felidae", 2, 3, 4]
    assert g["tip"].labels.tolist() == ["a", "it's", "c", "d", "e"]
    assert list(g) == ["ancestor", "tip"]
    with pytest.raises(gbp.ModelError, match="no member labelled 'z'"):
        g.common_ancestor("a", "z")
    with pytest.raises(gbp.ModelError, match="Name one tip or more"):
        g.common_ancestor(["a", "c"])


@pytest.mark.parametrize(
    ("newick", "words"),
    [
        (" ", "empty"),
        ("tree.nwk", r"pass Path\("),
        (b"(a:1);", "text or a Path, not bytes"),
        ("#NEXUS\nbegin trees;", "NEXUS"),
        ("((a:1,b:2):1,c:3;", r"column 17 .* 1 '\(' still open"),
        ("((a:1,b:2):1,c:3", r"1 '\(' still open"),
        ("(a:1,", r"1 '\(' still open"),
        ("(a:1,b:2)):1;", r"this '\)' lacks"),
        ("(a:1,b:2),c:1;", "this ',' lacks"),
        ("(a:1,b:2);\r\n(a:2,b:1);", "Line 2, column 1 .* one tree at a time"),
        ("((a:1,b:1)(c:1,d:1));", "comma between"),
        ("(a:1 b:2);", "column 6 .* expected ','"),
        ("(a:1x,b:2);", "expected ','"),
        ("(a:1_0,b:2);", "expected ','"),
        ("(a:1:95,b:2);", "one ':'"),
        ("(a:nan,b:2);", "followed by a number"),
        ("(a:1,'b:2);", "quote is not closed"),
        ("(a:1[x[y],b:2);", "column 5 .* never closed"),
        ("(a:1],b:2);", "single quotes"),
        ("(a:1,,b:2);", "a tip has no label"),
        ("(a:1,b:1,a:2);", "repeat: 'a'"),
        ("(a,b,c);", "to 'a' has no length, and 2 more"),
        ("(a:1,b:-0.5);", "to 'b' has length -0.5"),
        ("(a:1,b:1e999);", "length inf"),
        ("(a:1,((b:1,c:1):1,d:1),e:1);", "clade that begins with 'b' has no length"),
    ],
)
def test_bad_trees(newick, words):
    with pytest.raises(gbp.ModelError, match=words):
        gbp.phylogeny(newick, {"a": 1}, 1)


def test_a_file_in_a_code_page_is_not_guessed_at(tmp_path):
    (tmp_path / "tree.nwk").write_bytes("(a:1,\nMühle:1);".encode("cp1252"))
    with pytest.raises(gbp.ModelError, match=r"tree\.nwk: Line 2 is not UTF-8 .*read_text"):
        gbp.phylogeny(tmp_path / "tree.nwk", {"a": 1}, 1)


@pytest.mark.parametrize(
    "traits",
    [
        TABLE,
        TABLE.set_index("name").iloc[::-1],
        TABLE.convert_dtypes().astype({"name": "category"}).set_axis([7, 5, 9]),
        pl.from_pandas(TABLE),
        {"a": (1, None), "b b": pd.Series([2, 3]), "c": [4, 1], "d": np.nan},
    ],
)
def test_forms_of_traits(traits):
    assert_allclose(solved(traits=traits), solved(), rtol=1e-14)


def test_a_series_is_one_scalar_trait():
    sizes = TABLE.set_index("name")["size"]
    assert gbp.phylogeny(TREE, sizes, 1)["tip"].shape == (4,)
    assert_allclose(solved(traits=sizes), solved(traits=dict(sizes)), rtol=1e-14)


@pytest.mark.parametrize(
    "noise",
    [
        [[1, 1], [2, 2], [3, 3]],
        {"a": [2, np.nan], "b_b": [3, 3], "c": [1, 1]},
        pd.Series([2, 3, 1, 9], ["a", "b_b", "c", "d"]),
        pd.Series([9, 3, 2, 1], [3, 2, 1, 0]),
        pd.DataFrame({"name": ["b_b", "a", "c"], "variance": [3, 2, 1]}),
        gbp.Covariance("noise") * [2, 4, 6],
    ],
)
def test_forms_of_noise(noise):
    """Noise of variance v on a tip is a branch longer by v / rate."""
    g = gbp.phylogeny(TREE, TABLE, 2, noise)
    evidence = gbp.infer(g, dict.fromkeys(g.covariances, 0.5)).log_evidence
    assert evidence == pytest.approx(solved("((a:2,b_b:3.5):0.5,c:3.5,d:1);")[-1], rel=1e-13)


@pytest.mark.parametrize(
    ("argument", "named", "plain"),
    [
        ("rate", pd.DataFrame([[3, 1], [1, 2]], SWAPPED, SWAPPED), [[2, 1], [1, 3]]),
        ("noise", pd.DataFrame([[3, 1], [1, 2]], SWAPPED, SWAPPED), [[2, 1], [1, 3]]),
        ("noise", pd.Series([3, 2], SWAPPED), [2, 3]),
        ("noise", pd.DataFrame([[3, 2]] * 3, list(TRAITS), SWAPPED), [2, 3]),
        ("noise", pd.DataFrame([[3, 2]] * 3, columns=SWAPPED), [2, 3]),
        ("pull", pd.Series([3, 2], SWAPPED), [2, 3]),
    ],
)
def test_traits_are_matched_by_name(argument, named, plain):
    got, expected = (solved(traits=TABLE, **{argument: value}) for value in (named, plain))
    assert_allclose(got, expected, rtol=1e-14)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (
            {"traits": {"a": 1, "b_bb": 2, "x": 3}},
            "lacks: 'b_bb' and 'x'. Did you mean 'b_b'.* without data: 'b_b', 'c' and 'd'",
        ),
        ({"traits": {"b b": 1, "b_b": 2}}, "repeat: 'b_b'"),
        ({"traits": TABLE.iloc[[0, 0]]}, "repeat: 'c'"),
        ({"traits": TABLE.drop(columns="name")}, "no tip labels"),
        ({"traits": pl.from_pandas(TABLE).lazy()}, "not LazyFrame"),
        ({"traits": TABLE.assign(diet="meat")}, "text in 'name' and 'diet'"),
        ({"traits": TABLE.assign(name=["a", None, "c"])}, "without a tip label"),
        ({"traits": TABLE[["name"]]}, "no values"),
        ({"traits": {}}, "no values"),
        ({"traits": [1, 2, 3]}, "must map tip labels"),
        ({"traits": {"a": [1, 2], "c": [1]}}, r"'c' has shape \(1,\) and 'a' has \(2,\)"),
        ({"traits": {"a": 1, "c": np.inf}}, r"traits\['c'\] must be finite"),
        ({"traits": {"a": 1, "c": "big"}}, r"traits\['c'\] must be a number"),
        ({"rate": np.eye(3)}, r"rate has shape \(3, 3\); expected \(2, 2\)\."),
        ({"rate": [[1, 2], [2, 1]]}, "rate is not positive semidefinite"),
        ({"rate": gbp.Covariance("R", 3)}, "rate must have dim 2"),
        ({"rate": gbp.Covariance("R", 2), "pull": [1, 2]}, "unknown correlations"),
        ({"noise": {"a": 1, "c": -1}}, "zero or more for 'c' and 'b_b'"),
        ({"noise": {"a": [1, 2, 3]}}, "3 variances per tip, for 2 traits"),
        ({"pull": -1}, "pull must not be negative"),
        ({"pull": np.eye(2)}, "pull has shape"),
        ({"pull": 1, "optimum": [1, 2, 3]}, "optimum has shape"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises(gbp.ModelError, match=words):
        solved(**options)


@pytest.mark.parametrize("options", [{}, {"noise": 0.5}, {"pull": 1}])
def test_the_graph_saves_draws_and_explains(options, tmp_path):
    g = gbp.phylogeny("((a:1,'<b>':2)cats:0.5,c:3);", {"a": 1, "c": 2}, 1, **options)
    gbp.save(g, tmp_path / "g.json")
    assert gbp.infer(gbp.load(tmp_path / "g.json")).log_evidence == gbp.infer(g).log_evidence
    for markup in (g._repr_svg_(), gbp.draw(g).to_svg(), gbp.explain(g).to_html()):
        assert "cats" in markup
        assert "tip[<b>]" not in markup


NEXUS = """#nexus
[written by a program; it's fine]
BEGIN TAXA;
    DIMENSIONS NTAX = 4;
    TAXLABELS a 'b b' c Kemp's;
END;
Begin data; matrix a AC-T [gap] c ACGT; endblock;
Begin Trees;
    %s
End;
begin figtree; set tree.label="a;b[";
end;
"""


@pytest.mark.parametrize(
    "commands",
    [
        f"TREE one = {TREE}",
        "tree * 'my = (tree);' [&lnP=-1] = [&R] ((1[&h={1,2}]:1,2:2)1:0.5,3:3,4:1);",
        "Translate\r\n 4 a,\r\n 3 'b b', 2 c, 1 'd; [x]'\r\n;\r\nUTREE t=((4:1,3:2):.5,2:3,1:1);",
        "TRANSLATE x a, y b_b,; tree t = ((x:1,y:2):0.5,c:3,d:1);",
    ],
)
def test_nexus(commands):
    assert_allclose(solved(NEXUS % commands), solved(), rtol=1e-14)


@pytest.mark.parametrize(
    ("newick", "words"),
    [
        (NEXUS % f"tree a = {TREE}\ntree b = {TREE}", "Line 10, .* second of 2 trees"),
        (NEXUS % "tree a = (a:1,b:x);", "Line 9, column 20"),
        (NEXUS % f"tree {TREE}", "expected TREE name ="),
        (NEXUS % f"translate 1 a, 1 b; tree t = {TREE}", "distinct keys"),
        (NEXUS % "translate 1 a, 2 a; tree t = (1:1,2:1);", "repeat: 'a'"),
        (NEXUS % "end; begin networks; network n = (a,b);", "network"),
        (NEXUS % "tree t = ((a:1)#H1:1,(#H1:1,b:1):1);", "network"),
        ("((a:1)#H1:1,(#H1:1,b:1):1);", "network in extended Newick: the hybrid node #H1"),
        ("((a:1)#H1:1::0.6,(#H1:1::0.4,b:1):1);", "network"),
        ("((a:1)x#LGT2:1,(x#LGT2:1,b:1):1);", "network"),
        ("((a:1)'x'#H2:1,('x'#H2:1,b:1):1);", "network"),
        ("((a:1)#1:1,(#1:1,b:1):1);", "network"),
        ("(a#H1:1,(#H1:1,b:1):1);", "network"),
        ("((a)#H1,(#H1,b));", "network"),
        ("(a:1e-20,b:-1e-17);", "length -1e-17"),
    ],
)
def test_what_is_not_one_tree(newick, words):
    with pytest.raises(gbp.ModelError, match=words):
        gbp.phylogeny(newick, {"a": 1}, 1)


def test_a_hash_in_a_label_is_no_hybrid():
    g = gbp.phylogeny("((a#1:1,b#1:1)#1:1,(c#H1:1,d#H1:1)#1:1,#7:1);", {"#7": 1}, 1)
    assert g["tip"].labels.tolist() == ["a#1", "b#1", "c#H1", "d#H1", "#7"]


def test_a_length_that_rounding_made_negative_is_zero():
    assert (solved("((a:1,b_b:2):-1e-17,c:-2e-16);") == solved("((a:1,b_b:2):0,c:0);")).all()


def test_a_species_exact_traits_may_come_in_several_rows():
    rows = pd.DataFrame([[4, None], [1, None], [2, 3], [None, 1]], ["c", "a", "b_b", "c"])
    assert_allclose(solved(traits=rows), solved(), rtol=1e-14)


def test_replicates_take_noise_by_species_or_by_row(tmp_path):
    rows = pd.DataFrame({"name": list("acac"), "size": [1.0, 4, 2, 6], "v": [1.0, 2, 1, 2]})
    traits = rows[["name", "size"]]
    want = solved(traits=traits, noise=[1, 2, 1, 2])
    for noise in ({"c": 2, "a": 1}, rows.v[::-1], rows[["name", "v"]]):
        assert_allclose(solved(traits=traits, noise=noise), want, rtol=1e-14)
    assert_allclose(solved(traits=traits.set_index("name"), noise=rows.v), want, rtol=1e-14)
    with pytest.raises(gbp.ModelError, match="several rows for a label"):
        solved(traits=traits, noise=rows[["name", "v"]][::-1])
    gbp.save(gbp.phylogeny(TREE, traits, 2, rows.v), tmp_path / "g.json")
    assert gbp.infer(gbp.load(tmp_path / "g.json")).log_evidence == want[-1]


def test_gaps_in_the_noise():
    want = solved(traits=TRAITS | {"c": [np.nan, 1]}, noise=1)
    assert_allclose(solved(noise=[[np.inf, 1], [1, np.nan], [1, 1]]), want, rtol=1e-14)
    assert_allclose(solved(noise={"a": [1, 1], "b_b": [1, 1], "c": [np.inf, 1]}), want, rtol=1e-14)


def test_vectors_by_tip_are_matched_by_name():
    traits = {
        tip: row[::-1] if tip == "a" else row for tip, row in TABLE.set_index("name").iterrows()
    }
    assert_allclose(solved(traits=traits, rate=pd.Series([3, 2], SWAPPED)), solved(rate=[2, 3]))
    with pytest.raises(gbp.ModelError, match=r"optimum has labels .* lacks 'speed'"):
        solved(traits=TABLE, pull=1, optimum=pd.Series({"size": 1, "pace": 2}))


def test_a_table_of_individuals_with_one_trait_is_scalar():
    rows = pd.DataFrame({"species": list("aab"), "size": [1, 3, 9]})
    root = gbp.infer(gbp.phylogeny("(a:1,b:1);", rows, 1, 2)).mean("ancestor")
    assert root.tolist() == pytest.approx([(2 / 2 + 9 / 3) / (1 / 2 + 1 / 3)])
    assert gbp.phylogeny("(a:1,b:1);", rows[1:], 1, 2)["ancestor"].shape == (1, 1)


def test_xarray_traits_and_noise_go_by_tip():
    traits, noise = TABLE.set_index("name"), np.array([[0.1, 0.2], [0.3, 0.4], [0.5, 0.6]])
    backwards = {"tip": traits.index[::-1].tolist()}
    matrices = xr.DataArray(noise[::-1, None] * np.eye(2), backwards, ["tip", "i", "j"])
    for given in xr.DataArray(noise[::-1], backwards, ["tip", "i"]), matrices:
        assert_allclose(solved(traits=xr.DataArray(traits), noise=given), solved(noise=noise))


@pytest.mark.parametrize("pull", [0, 0.3])
def test_a_rate_may_be_off_by_rounding_whatever_the_lengths(pull):
    rate = np.diag([-(2.0**-40), 1.0])  # as a difference of terms near 1 leaves it
    options = {"newick": "((a:0.3,b_b:0.7):0.1,c:3,d:1);", "noise": 1, "pull": pull}
    assert_allclose(solved(rate=rate, **options), solved(rate=[0, 1], **options))


@pytest.mark.parametrize(
    "newick",
    [
        "((a:1,(b_b:1)n#H1:1):1,(m#H1:1,c:2):1);",
        "((a:1,(b_b:1)#H1:1):1,((c:1)#H1:1):1);",
        "((a:1,(b_b:1)#Hybrid:1):1,(#Hybrid:1,c:2):1);",
    ],
)
def test_a_hybrid_is_found_however_its_copies_are_written(newick):
    with pytest.raises(gbp.ModelError, match="network in extended Newick"):
        solved(newick)


def test_nexus_translates_an_inner_node_but_not_a_support_value():
    nexus = "#NEXUS\nBEGIN TREES; TRANSLATE 1 a, 2 b_b, 3 c, 4 n; TREE t=((1:1,2:2)4:1,3:3)1; END;"
    traits = TRAITS | {"n": [0.0, 1.0]}
    assert_allclose(solved(nexus, traits), solved("((a:1,b_b:2)n:1,c:3);", traits))
    assert gbp.phylogeny(nexus, traits, 1)["ancestor"].labels.tolist() == [0, "n"]
