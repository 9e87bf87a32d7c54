"""Put errors into a copy of the numerical packages, one at a time, and see whether their tests notice.

cosmic-ray makes the mutants. Each is run against the tests that execute its line: those of its own package, and then
the quickest of the others. Whether a survivor changes behaviour at all is for a reader to judge, so each is printed
with its line. The files of constants are left out, since a tuning value has no right answer to test.
"""

import argparse
import ast
import json
import os
import random
import re
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import accumulate, islice
from pathlib import Path
from xml.etree import ElementTree

from cosmic_ray import plugins
from cosmic_ray.ast import ast_nodes, get_ast
from cosmic_ray.mutating import mutate_code
from coverage import CoverageData

ROOT = Path(__file__).resolve().parents[1]
PACKAGES = ("_kriging", "_hierarchy", "kernels", "models", "_surrogate", "acquisition", "_strategies")
OPERATORS = re.compile(
    r"core/(ReplaceBinaryOperator_(Add_Sub|Sub_Add|Mul_Div|Div_Mul|Pow_Mul)"
    r"|ReplaceComparisonOperator_(Lt_Gt|Gt_Lt|LtE_GtE|GtE_LtE|Eq_NotEq|NotEq_Eq)"
    r"|ReplaceUnaryOperator_Delete_(USub|Not|Invert)|NumberReplacer|ReplaceAndWithOr|ReplaceOrWithAnd)"
)
"""Slips that a person could make. Most others, such as >> for +, fail at once and would flatter the score."""


@dataclass(frozen=True)
class Mutant:
    path: str
    line: int
    operator: str
    occurrence: int

    def applied_to(self, code: str) -> str:
        return mutate_code(code, plugins.get_operator(self.operator)(), self.occurrence)

    def is_a_slip(self, tree: Path) -> bool:
        """cosmic-ray also takes the star of `*rest` or of keyword-only arguments for a product."""
        code = (tree / self.path).read_text(encoding="utf-8")
        try:
            mutated = ast.parse(self.applied_to(code))
        except SyntaxError:
            return False
        return signatures(mutated) == signatures(ast.parse(code))


def signatures(module: ast.Module) -> list[int]:
    return [len(node.kwonlyargs) for node in ast.walk(module) if isinstance(node, ast.arguments)]


def tests_folder(package: str) -> str:
    return f"tests/{package.lstrip('_')}/"


def all_mutants(tree: Path, packages: list[str]) -> list[Mutant]:
    operators = {name: plugins.get_operator(name)() for name in plugins.operator_names() if OPERATORS.fullmatch(name)}
    paths = sorted(path for package in packages for path in (tree / "mfbo" / package).rglob("*.py"))
    mutants = []
    for path in (path for path in paths if not path.stem.endswith("constants")):
        nodes = list(ast_nodes(get_ast(path.read_text(encoding="utf-8"))))
        for name, operator in sorted(operators.items()):
            lines = [start[0] for node in nodes for start, _ in operator.mutation_positions(node)]
            mutants += [Mutant(path.relative_to(tree).as_posix(), line, name, k) for k, line in enumerate(lines)]
    return mutants


def copy_project(source: Path, target: Path) -> Path:
    for name in ("mfbo", "tests", "tools"):
        shutil.copytree(source / name, target / name, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(source / "pyproject.toml", target)
    return target


def pytest(tree: Path, *words: str, timeout: float | None = None) -> subprocess.CompletedProcess[str]:
    command, env = [sys.executable, "-m", "pytest", "--quiet", *words], os.environ | {"PYTHONPATH": str(tree)}
    return subprocess.run(command, cwd=tree, env=env, capture_output=True, text=True, timeout=timeout)


class Baseline:
    """Which tests execute each line of the sound code, and how long each takes."""

    def __init__(self, tree: Path, packages: list[str], workers: int) -> None:
        options = ["--cov=mfbo", "--cov-context=test", "--cov-report=", "--junitxml=times.xml", f"-n{workers}"]
        done = pytest(
            tree, *options, "--dist=worksteal", *map(tests_folder, packages), "tests/test_released_pickles.py"
        )
        if done.returncode:
            sys.exit(f"The tests fail without any mutant:\n{done.stdout[-3000:]}")
        self._tree = tree
        self.seconds = {
            f"{case.attrib['classname'].replace('.', '/')}.py::{case.attrib['name']}": float(case.attrib["time"])
            for case in ElementTree.parse(tree / "times.xml").iter("testcase")
        }

    def tests_of(self, mutant: Mutant, seconds: float) -> list[str]:
        """Of other packages' tests, only as many as take these seconds. A line that runs on import has its file's."""
        path, data = self._tree / mutant.path, CoverageData(str(self._tree / ".coverage"))
        data.read()
        contexts = data.contexts_by_lineno(str(path.resolve()))
        bodies = [node.body for node in ast.walk(ast.parse(path.read_bytes())) if isinstance(node, ast.FunctionDef)]
        statements = [each for body in bodies for top in body for each in ast.walk(top) if isinstance(each, ast.stmt)]
        around = [each.lineno for each in statements if each.lineno <= mutant.line <= (each.end_lineno or 0)]
        lines = range(max(around), mutant.line + 1) if around else contexts
        phases = {context.rpartition("|")[::2] for line in lines for context in contexts.get(line, ())}
        # A shared fixture runs for the first test that needs it, and may serve any other of that file.
        files = {test.partition("::")[0] for test, phase in phases if phase == "setup"}
        tests = [test for test in self.seconds if (test, "run") in phases or test.partition("::")[0] in files]
        tests.sort(key=lambda test: (self.seconds[test], test))
        own = [test for test in tests if test.startswith(tests_folder(Path(mutant.path).parts[1]))]
        others = [test for test in tests if test not in own]
        totals = accumulate(self.seconds[test] for test in others)
        return own + [test for test, total in zip(others, totals, strict=True) if total <= seconds]


def verdict_on(mutant: Mutant, tree: Path, baseline: Baseline, seconds: float) -> str:
    if not (tests := baseline.tests_of(mutant, seconds)):
        return "not run by any test"
    with tempfile.TemporaryDirectory() as folder:
        own = copy_project(tree, Path(folder))
        path = own / mutant.path
        path.write_text(mutant.applied_to(path.read_text(encoding="utf-8")), encoding="utf-8")
        (own / "tests.txt").write_text("\n".join(tests), encoding="utf-8")
        try:
            done = pytest(own, "--exitfirst", "@tests.txt", timeout=120 + 4 * sum(map(baseline.seconds.get, tests)))
        except subprocess.TimeoutExpired:
            return "caught"
    if done.returncode not in (0, 1) and not re.search(
        r"Error while loading|ERROR collecting", done.stdout + done.stderr
    ):
        raise RuntimeError(f"pytest could not run the tests of {mutant}:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
    return "caught" if done.returncode else "survived"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=80)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--packages", nargs="+", choices=PACKAGES, default=PACKAGES, help="to mutate, and to test")
    parser.add_argument("--seconds", type=float, default=60, help="of other packages' tests, for each mutant")
    parser.add_argument("--only", type=json.loads, help="the places in the sample to try again, such as [3,17]")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        tree = copy_project(ROOT, Path(folder))
        mutants = all_mutants(tree, arguments.packages)
        random.Random(arguments.seed).shuffle(mutants)
        sample = dict(enumerate(islice((each for each in mutants if each.is_a_slip(tree)), arguments.count)))
        sample = {place: sample[place] for place in arguments.only or sample}
        print(f"{len(sample)} of {len(mutants):,} mutants. Finding the tests of each line.", flush=True)
        baseline, verdicts = Baseline(tree, arguments.packages, arguments.workers), Counter()
        with ThreadPoolExecutor(arguments.workers) as pool:
            found = pool.map(lambda mutant: verdict_on(mutant, tree, baseline, arguments.seconds), sample.values())
            for (place, mutant), verdict in zip(sample.items(), found, strict=True):
                verdicts[verdict] += 1
                print(f"{place:3} {verdict}: {mutant.path}:{mutant.line}", flush=True)
                if verdict != "caught":
                    code = (tree / mutant.path).read_text(encoding="utf-8")
                    for sign, text in (("-", code), ("+", mutant.applied_to(code))):
                        print(f"      {sign} {text.splitlines()[mutant.line - 1].strip()}", flush=True)
    print(", ".join(f"{count} {verdict}" for verdict, count in verdicts.most_common()))


if __name__ == "__main__":
    main()
