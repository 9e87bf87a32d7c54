import json
import math
from pathlib import Path

import pytest

from mfbo import problems
from mfbo._campaign.results.result import Result
from mfbo._cli import demo


@pytest.fixture
def reported(monkeypatch):
    """The results of which a report was asked, by its file. Reports are slow, and have their own tests."""
    results = {}
    monkeypatch.setattr(Result, "report", lambda self, path, title: results.update({path: self}))
    return results


def test_the_duct_is_searched_under_its_limit_on_each_seed_until_the_best_feasible_design(run, monkeypatch, reported):
    duct = problems.Duct()
    rows = duct.speed_std[:, -1].argsort()[:5]  # the three best break the limit
    vars(duct).update({name: table[rows] for name, table in vars(duct).items()})
    best = duct.speed_std[3, -1]
    monkeypatch.setattr(problems, "Duct", lambda: duct)
    code, text, _ = run("demo duct --seed 3 --seeds 2 --json")
    data, first = json.loads(text), reported["mfbo-duct.html"]
    assert (code, data["optimum"], data["fun"], data["ego"]) == (0, best, best, best)
    assert list(data["x"].values()) == duct.candidates[3].tolist()
    assert [level["name"] for level in data["levels"]] == ["coarse", "medium", "fine"]
    assert [(each["seed"], each["fun"], each["ego"]) for each in data["seeds"]] == [(3, best, best), (4, best, best)]
    assert (first.history[-1].y, first.cost) == (best, data["seeds"][0]["cost"])
    assert Path("mfbo-duct.png").exists()


def test_a_formula_is_searched_once_beside_the_top_level_alone(run, monkeypatch, reported):
    monkeypatch.setitem(demo.BUDGETS, "forrester", 3)
    code, text, _ = run("demo forrester")
    gap = reported["mfbo-forrester.html"].fun + 6.02074  # Forrester et al.'s minimum
    assert code == 0
    assert all(words in text for words in ("level 0:", "top level only", f"0  ended {gap:.3g} from it", "of 1 seed,"))
    assert Path("mfbo-forrester.png").exists()


def test_a_demo_needs_a_seed(run):
    code, _, error = run("demo duct --seeds 0")
    assert code == 2
    assert "--seeds must be at least 1" in error


@pytest.mark.parametrize(
    ("ends", "counts", "last_words"),
    [
        ([(0, 2, 0, 6), (0, 4, 0, 4)], "1 of 2 seeds, and worse on 0. On 1 they tied.", "3 against 5: 40% less."),
        ([(0, 9, 0, 6)], "0 of 1 seed, and worse on 1.", "9 against 6: 50% more."),
        ([(0, 2, 0, 20), (1, 30, 0, 20)], "worse on 1.", "on 1 against 2, and spent 16 against 20 on average."),
        ([(1, 29, 1, 30), (1, 30, math.inf, 30)], "1 of 2 seeds, and worse on 0.", "On 1 they tied."),
    ],
)
def test_the_verdict_tells_losses_and_claims_no_saving_after_a_miss(ends, counts, last_words):
    text = demo.verdict([{demo.OURS: demo.Finish(*end[:2]), demo.TOP_ONLY: demo.Finish(*end[2:])} for end in ends])
    assert counts in text
    assert text.endswith(last_words)
