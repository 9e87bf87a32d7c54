"""Values that a solver prints as `name = number`.

The other words on the line, its label, say whether the number is that output's. `Final drag = 2` is the drag, and
`induced drag = 2` is not. Any other label leaves it open, so such a line may not contradict one that is certain.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from mfbo._solver.errors import SettingsError
from mfbo.tables._numbers import looks_numeric, parse_number
from mfbo.tables._status import is_failure

FINAL = {"final", "finally", "converged", "diverged", "done", "finished", "failed", "last", "result", "results"}
PROGRESS = {"iteration", "iterations", "iter", "it", "step", "steps", "epoch", "cycle", "time", "current"}
FILLERS = {"the", "a", "at", "after", "of", "in", "with", "info", "debug", "output", "solution", "value"}
SAME_QUANTITY = FINAL | PROGRESS | FILLERS
HARMLESS_JUST_BEFORE = FINAL | {"the", "info", "debug", "of", "with"}
"""Right before a name, even a word such as `step` or `output` may make it another: `step time`, `output power`."""
OTHER_QUANTITY = {
    *("initial", "starting", "previous", "old", "target", "reference", "baseline", "allowed", "allowable"),
    *("induced", "pressure", "viscous", "friction", "wave", "profile", "parasitic"),
    *("residual", "residuals", "delta", "tolerance"),
}

LONGEST_LINE = 2000
"""Of a longer line, only this much on either side of a name is looked at."""
VALUE = r"""(?:[^\s=:,;()\[\]{}"']|[,'](?=\d)|:(?=\d))+"""
PAIR = re.compile(rf"""([^\s=:,;"'{{]+)["']?[ \t]*[=:][ \t]*((?>{VALUE}))(?![ \t]*=)""")
NUMBER_PAIR = re.compile(
    r"""(?<![^\s=:,;])[^\s=:,;]+[ \t]*[=:][ \t]*[-+.]*(?:\d|nan\b|inf\b)[^\s,;=]*
        (?:[ \t]+(?P<following>(?>[^\s=:,;]+))(?![ \t]*[=:]))?""",
    re.IGNORECASE | re.VERBOSE,
)
NUMBER_GOES_ON = re.compile(
    r"""(?!\s*\+/?-)                            # but for an error, as in 1.2 +/- 0.1:
        \s*[-+*/^=x\u00d7\u00b7>\u2192]*\s*[-+]?\.?\d[\d.,]*(?:[ed][-+]?\d+)?
        (?![\d.,/]|[a-z]+\s*[=:])               # 1 234.5, or 2 x 10^3, and not the unit 1/s
      | \s+[ed]\s*[-+]?\d+\b                    # 1.5 E-03
      | \s*[,;]\s*[-+]?\.?\d[\d.ed+-]*\s*(?:[,;]|$)  # 1, 2, 3""",
    re.IGNORECASE | re.VERBOSE,
)


@dataclass(frozen=True)
class Mention:
    """One `name = word` in a `line`, and what comes `after` it.

    Attributes:
        label: The line's other words before it.
        certain: Whether they leave no doubt that it is the output.
    """

    line: str
    label: frozenset[str]
    certain: bool
    word: str
    after: str

    def number(self) -> float:
        if NUMBER_GOES_ON.match(self.after):
            raise ValueError(f"the line {self.quoted} does not give one number. Print one, with no separators.")
        try:
            return parse_number(self.word)
        except ValueError as error:
            raise ValueError(f"in the line {self.quoted}, {error}") from None

    def number_or_nan(self) -> float:
        try:
            return self.number()
        except ValueError:
            return math.nan

    def has_unit_of(self, other: "Mention") -> bool:
        """False for N beside kN, which no history can hold together."""
        own, others = ("".join(each.after.split()[:1]) for each in (self, other))
        bases = [re.sub(r"^[pnu\u00b5mckMG](?=[A-Za-z])", "", unit) for unit in (own, others)]
        return own == others or bases[0] != bases[1]

    @property
    def is_broken(self) -> bool:
        """Whether it says that the run has gone wrong."""
        if looks_numeric(self.word):
            return self.word.lstrip("+-").casefold() in ("nan", "inf", "infinity")
        return bool(self.word) and is_failure(self.word)

    @property
    def quoted(self) -> str:
        return repr(self.line.strip()[:200])


def printed_values(name: str, text: str) -> list[float]:
    """An output's values in the order they were printed.

    Raises:
        ValueError: If the last is no number.
        SettingsError: If it is not clear which of two lines gives the output.
    """
    mentions = _chosen(name, _mentions_of(name, text))
    if not mentions:
        return []
    *others, last = mentions
    if "diverged" in last.label or re.search(r"(?i)(?<!not )\bdiverged\b(?!\s*[=:])", last.after):
        return [math.nan]
    earlier = [each.number_or_nan() if each.has_unit_of(last) else math.nan for each in others if is_value(each.word)]
    return [*earlier, last.number()]


def is_value(word: str) -> bool:
    """Whether a word stands in a number's place, as stars do for one that overflowed. Others are headings."""
    return looks_numeric(word) or any(character.isdigit() or character == "*" for character in word)


def _mentions_of(name: str, text: str) -> list[Mention]:
    """Another spelling, such as `Drag`, counts if it is the only one, or as a rival if it is called final or broken."""
    spellings: dict[str, list[tuple[int, Mention]]] = {}
    for position, spelling, mention in _search(name, text):
        spellings.setdefault(spelling, []).append((position, mention))
    if name not in spellings:
        return [mention for _, mention in next(iter(spellings.values()))] if len(spellings) == 1 else []
    found = spellings.pop(name)
    for spelling, others in spellings.items():
        for position, each in others:
            telling = each.label & FINAL or (len(name) > 2 and each.is_broken)  # t and T are two quantities
            if telling and not _is_on_the_line(name, each.line):
                found.append((position, replace(each, label=each.label | {spelling}, certain=False)))
    return [mention for _, mention in sorted(found, key=lambda pair: pair[0])]


def _is_on_the_line(name: str, line: str) -> bool:
    return any(other == name for other, _ in PAIR.findall(line))


def _search(name: str, text: str) -> Iterator[tuple[int, str, Mention]]:
    spelt_any_way = r"[ \t_-]+".join(map(re.escape, re.split(r"[\s_-]+", name)))
    unit = r"[ \t]+[\[(][^\])\n]{1,20}[\])]"
    pattern = rf"""(?:(?<![\w./-])|(?<=\.\.))({spelt_any_way})["']?({unit})?[ \t]*([=:])[ \t]*((?>{VALUE}))?"""
    for found in re.finditer(pattern, text, re.IGNORECASE):
        spelling, bracket, sign, word = found.groups(default="")
        before = text[max(0, found.start() - LONGEST_LINE) : found.start()].rpartition("\n")[2]
        after = text[found.end() : found.end() + LONGEST_LINE].partition("\n")[0]
        if sign == ":" and (not word or (after.lstrip().startswith("=") and not is_value(word))):
            continue  # a heading
        rest = _without_other_outputs(before)
        label = set(re.findall(r"^\s*#|(?<![\d.])[^\W\d_]+|(?<=\.\.)[^\W\d_]+", rest))
        label |= {bracket.strip()} if bracket else set()
        just_before = re.split(r"[^a-z \t]", rest)[-1].split()
        if _is_another_quantity(label, just_before):
            continue
        harmless = label <= SAME_QUANTITY and set(just_before[-1:]) <= HARMLESS_JUST_BEFORE
        certain = harmless or (just_before == ["final"] and not bracket)
        word = word[:-1] if re.fullmatch(r".*[.e].*\d\.", word) else word or after.strip()  # the end of a sentence
        yield found.start(), spelling, Mention(before + found[0] + after, frozenset(label), certain, word, after)


def _is_another_quantity(label: set[str], just_before: list[str]) -> bool:
    """As in `induced drag`, in `error in drag`, or under the heading `Residuals:`."""
    words = [word for word in just_before if word != "the"]
    if len(words) > 1 and words[-1] in ("in", "of"):
        return words[-2] not in SAME_QUANTITY
    return bool(OTHER_QUANTITY & set(words[-1:])) or (bool(label) and label <= OTHER_QUANTITY)


def _without_other_outputs(before: str) -> str:
    """The start of a line in lower case, without pairs such as `lift = 3 N` or `model = viscous,`."""

    def without_pair(pair: re.Match[str]) -> str:
        following = pair["following"] or ""
        is_word = following.isalpha() and len(following) > 3  # units are shorter, or have signs in them
        return f", {following} " if is_word or following.casefold() in OTHER_QUANTITY | {"max", "min"} else ", "

    return re.sub(r"\b\w+ *= *[\w-]+ *[,;]", ",", NUMBER_PAIR.sub(without_pair, before)).casefold()


def _chosen(name: str, mentions: list[Mention]) -> list[Mention]:
    """The certain ones, or else those with the last one's label. A later or rival value must agree."""
    if not mentions:
        return []
    chosen = [each for each in mentions if each.certain]
    if chosen:
        position = max(k for k, each in enumerate(mentions) if each.certain)
        rivals = mentions[position + 1 :]
    else:
        chosen = [each for each in mentions if each.label == mentions[-1].label]
        rivals = [each for each in mentions if each.label != mentions[-1].label]
    for rival in {each.label: each for each in rivals if is_value(each.word) or each.is_broken}.values():
        if rival.is_broken:
            return [rival]  # whichever it is, the run has gone wrong
        if rival.number_or_nan() != chosen[-1].number_or_nan():
            raise SettingsError(
                f"it is not clear whether the line {chosen[-1].quoted} gives it, or {rival.quoted}. Choose one in "
                f"[solver.outputs], as in {name} = {{pattern = '^{re.escape(name)} = (\\S+)'}}."
            )
    return chosen


def other_numbers(text: str) -> dict[str, float]:
    """The last value of each name on the lines that hold nothing but `name = number` pairs, and perhaps a unit."""
    found: dict[str, float] = {}
    for line in text.splitlines():
        pairs = list(PAIR.finditer(line)) if len(line) < LONGEST_LINE else []
        if not pairs or re.search(r"\w", line[: pairs[0].start()]):
            continue
        for pair in pairs:
            after = line[pair.end() :]
            found[pair[1]] = Mention(line, frozenset(), True, pair[2], after).number_or_nan()
            if len(PAIR.split(after, 1)[0].strip(" \t,;").split()) > 1:  # a sentence
                del found[pair[1]]
                break
    return {name: value for name, value in found.items() if math.isfinite(value)}
