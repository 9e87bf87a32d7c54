"""Any sequence of operations leaves the campaign equal to a plain model of its runs and its budget."""

import tempfile
import warnings
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

import mfbo

VALUES = st.integers(-50, 50).map(lambda tenths: tenths / 10)
COSTS = st.none() | st.sampled_from([0.0, 0.3, 1.5])
BUDGET = 12


@dataclass
class Known:
    params: dict
    level: str
    cost: float
    status: str = "pending"
    y: float | None = None
    lift: float | None = None


class Amended(RuleBasedStateMachine):
    initial = None

    def __init__(self):
        super().__init__()
        self.folder, self.catching = tempfile.TemporaryDirectory(), warnings.catch_warnings(record=True)
        self.warned = self.catching.__enter__()
        warnings.simplefilter("always", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)  # a model that fails to fit
        self.range, self.choices, self.limit = (0.0, 1.0), ["wood", "steel"], 0.0
        self.levels = {"coarse": 0.25, "fine": 1.0}
        self.runs, self.trials, self.again, self.next, self.amendments = {}, {}, set(), 0, 0
        self.campaign = self.reopened()

    def teardown(self):
        self.catching.__exit__()
        self.folder.cleanup()
        expected = ("outside the search space", "order may be reversed")
        assert [each.message for each in self.warned if not any(words in str(each.message) for words in expected)] == []

    def problem(self):
        return {
            "bounds": {"a": self.range, "skin": mfbo.Categorical(self.choices)},
            "levels": list(self.levels),
            "costs": list(self.levels.values()),
            "constraints": {"lift": (self.limit, None)},
        }

    def reopened(self):
        initial = self.initial and [self.initial] * len(self.levels)
        path = Path(self.folder.name) / "a.db"
        return mfbo.Campaign(**self.problem(), budget=BUDGET, initial=initial, seed=0, path=path)

    def having(self, *states):
        return [number for number, run in self.runs.items() if run.status in states]

    def pick(self, data, *states):
        """An id, and the way to name it: by that, or by the trial from its ask, however old."""
        number = data.draw(st.sampled_from(self.having(*states)))
        return number, self.trials.get(number, number) if data.draw(st.booleans()) else number

    def charged(self, *states):
        return sum(Fraction(str(self.runs[number].cost)) for number in self.having(*states))

    @rule(count=st.integers(1, 4))
    def ask(self, count):
        left, top_cost = BUDGET - self.charged("pending", "done", "failed"), list(self.levels.values())[-1]
        trials, repeated = self.campaign.ask(count), sorted(self.again)[:count]
        assert [trial.id for trial in trials[: len(repeated)]] == repeated
        assert trials or left < top_cost or self.having("pending")
        self.again -= set(repeated)
        for trial in trials[len(repeated) :]:
            assert trial.id == self.next
            assert self.range[0] <= trial.params["a"] <= self.range[1]
            assert (trial.params, trial.level_name) not in [(run.params, run.level) for run in self.runs.values()]
            self.runs[trial.id] = Known(trial.params, trial.level_name, self.levels[trial.level_name])
            self.trials[trial.id], self.next = trial, self.next + 1
            assert self.charged("pending", "done", "failed") <= BUDGET

    def finish(self, number, cost, **fields):
        vars(self.runs[number]).update(fields, **({} if cost is None else {"cost": cost}))
        self.again.discard(number)

    @precondition(lambda self: self.having("pending"))
    @rule(data=st.data(), y=VALUES, lift=VALUES, cost=COSTS, really=st.none() | st.sampled_from([0.125, 1.75]))
    def tell(self, data, y, lift, cost, really):
        number, name = self.pick(data, "pending")
        params = self.runs[number].params | ({} if really is None else {"a": really})
        self.campaign.tell(name, {"y": y, "lift": lift}, cost=cost, x=None if really is None else params)
        self.amendments += params != self.runs[number].params
        self.finish(number, cost, status="done", y=y, lift=lift, params=params)

    @precondition(lambda self: self.having("pending"))
    @rule(data=st.data(), cost=COSTS)
    def fail(self, data, cost):
        number, name = self.pick(data, "pending")
        self.campaign.fail(name, cost=cost)
        self.finish(number, cost, status="failed")

    @rule(data=st.data(), a=st.integers(-4, 12).map(lambda eighths: eighths / 8), y=VALUES, lift=VALUES, cost=COSTS)
    def add(self, data, a, y, lift, cost):
        params = {"a": a, "skin": data.draw(st.sampled_from(self.choices))}
        level = data.draw(st.sampled_from(list(self.levels)))
        self.campaign.add(params, level, [y, lift], cost=cost or 0)
        self.runs[self.next], self.next = Known(params, level, cost or 0, "done", y, lift), self.next + 1

    @precondition(lambda self: self.having("done", "failed"))
    @rule(data=st.data(), y=VALUES, lift=VALUES, cost=COSTS)
    def correct(self, data, y, lift, cost):
        number, name = self.pick(data, "done", "failed")
        with pytest.raises(ValueError, match="already recorded"):
            self.campaign.tell(name, [y, lift])
        self.campaign.correct(name, [y, lift], cost=cost)
        self.amendments += 1
        self.finish(number, cost, status="done", y=y, lift=lift)

    @precondition(lambda self: self.runs)
    @rule(data=st.data())
    def remove(self, data):
        number, name = self.pick(data, "pending", "done", "failed")
        self.campaign.remove(name)
        del self.runs[number]
        self.again.discard(number)
        self.amendments += 1

    @precondition(lambda self: self.having("failed"))
    @rule(data=st.data())
    def retry(self, data):
        number, name = self.pick(data, "failed")
        self.campaign.retry(name)
        self.finish(number, self.levels[self.runs[number].level], status="pending")
        self.again.add(number)
        self.amendments += 1

    @rule(data=st.data(), what=st.sampled_from(["range", "choice", "level", "cost", "limit"]))
    def revise(self, data, what):
        before, levels = self.problem(), list(self.levels.items())
        if what == "range":
            self.range = data.draw(st.sampled_from([(-0.5, 1.5), (0.25, 0.75), (0.5, 2.0)]))
        elif what == "choice":
            self.choices.insert(data.draw(st.integers(0, len(self.choices))), f"alloy {len(self.choices)}")
        elif what == "level" and len(levels) < 4:
            levels.insert(data.draw(st.integers(0, len(levels))), (f"mesh {len(levels)}", 0.5))
            self.levels = dict(levels)
        elif what == "cost":
            self.levels[data.draw(st.sampled_from(list(self.levels)))] = data.draw(st.sampled_from([0.1, 2.0]))
        else:
            self.limit = data.draw(VALUES)
        self.campaign.revise(**{key: value for key, value in self.problem().items() if value != before[key]})
        self.amendments += self.problem() != before

    @rule(by_arguments=st.booleans())
    def reload(self, by_arguments):
        self.campaign = self.reopened() if by_arguments else mfbo.Campaign.load(self.campaign.path)

    @invariant()
    def agrees(self):
        result = self.campaign.result()
        found = {
            run.id: Known(run.params, run.level_name, run.cost, run.status, run.y, run.outputs.get("lift"))
            for run in result.history
        }
        assert found == {number: self.runs[number] for number in self.having("done", "failed")}
        pending = {trial.id: (trial.params, trial.level_name) for trial in self.campaign.pending()}
        assert pending == {
            number: (self.runs[number].params, self.runs[number].level) for number in self.having("pending")
        }
        assert result.cost == float(self.charged("done", "failed"))
        assert len(self.campaign.amendments()) == self.amendments
        top = [self.runs[number] for number in self.having("done") if self.runs[number].level == list(self.levels)[-1]]
        eligible = [run for run in top if run.lift >= self.limit and self.range[0] <= run.params["a"] <= self.range[1]]
        if len({tuple(run.params.values()) for run in eligible}) == len(eligible):  # or else the top level is noisy
            assert result.fun == min((run.y for run in eligible), default=None)


class AmendedDuringItsInitialDesign(Amended):
    """Its asks seldom need a model, so many more sequences can be tried."""

    initial = 9


TestAmended = Amended.TestCase
TestAmended.settings = settings(max_examples=4, stateful_step_count=30)
TestAmendedDuringItsInitialDesign = AmendedDuringItsInitialDesign.TestCase
TestAmendedDuringItsInitialDesign.settings = settings(max_examples=12, stateful_step_count=40)
