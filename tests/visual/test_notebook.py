import html
import re

import pytest
from IPython.core.formatters import DisplayFormatter

import gaussbp as gbp
from tests.presets.multilevel.data import SLEEP, fit
from tests.visual.models import NAMES, awkward_names, star


def displayed(value, kind):
    return DisplayFormatter().format(value)[0][kind]


def rows(table):
    cells = (re.findall(r"<t[dh]\b.*?>(.*?)</t[dh]>", row) for row in table.split("<tr>")[1:])
    return [[html.unescape(re.sub("<.*?>", "", cell)) for cell in row] for row in cells]


def test_graphs_show_as_pictures():
    g = star(2)
    mp = gbp.MessagePassing(g).run()
    assert displayed(g, "image/svg+xml") == displayed(gbp.draw(g), "image/svg+xml")
    expected = gbp.draw(g, messages=mp).to_svg()
    g.add_variable("later")
    assert displayed(mp, "image/svg+xml") == expected


def test_a_posterior_shows_as_a_short_table():
    post = gbp.infer(star(100))
    table = rows(displayed(post, "text/html"))
    assert [row[0] for row in table[1:3]] == ["mu", "theta[0]"]
    assert list(map(float, table[1][1:])) == pytest.approx([2.95, 0.03**0.5], rel=1e-5)
    assert table[-1][0] == "… 90 more of theta"
    assert [row[0] for row in rows(displayed(gbp.infer(awkward_names()), "text/html"))[2:]] == NAMES


def test_a_message_shows_its_triplet_and_what_it_says():
    assert rows(displayed(gbp.Message(-1.5, [[4, 0], [0, 0]], [2, 0]), "text/html")) == [
        ["logc", "−1.5"],
        ["C", "4000"],
        ["u", "20"],
        ["reads as", "0.50 ± 0.50flat"],
    ]
    assert rows(displayed(gbp.Message.gaussian(3, 0), "text/html"))[-2:] == [
        ["times", "δ(x−3)"],
        ["reads as", "exactly 3"],
    ]


def test_steps_show_as_their_table():
    steps = gbp.MessagePassing(awkward_names()).run().steps
    assert displayed(steps, "text/plain") == str(steps)
    assert str(steps[:1]).splitlines()[1].split() == [
        "0",
        'f_y[a"b]',
        "root",
        "-0.918939",
        "1",
        "0",
    ]


def test_a_multilevel_fit_shows_its_summary_with_names_as_text():
    name = "<b>$x$</b>&"
    result = fit(f"Reaction ~ `{name}` + (1 | Subject)", SLEEP.rename(columns={"Days": name}))
    for value in (result, result.summary()):
        page = displayed(value, "text/html")
        assert "<b>" not in page
        assert rows(page)[-1][:4] == [name, "10.4673", "0.8042", "161.0"]
        assert displayed(value, "text/plain") == str(result.summary())
