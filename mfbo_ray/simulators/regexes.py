"""The numbers that a user's regular expression finds in a log, and those that it would pass over."""

import bisect
import contextlib
import re
from collections.abc import Iterable, Iterator

from mfbo_ray.problem.parsing import NOT_FINITE, NUMBER
from mfbo_ray.text_tables.lines import COLOUR, is_value
from mfbo_ray.text_tables.logs import Doubt, Found
from mfbo_ray.text_tables.remarks import says_failed, wording

_OVERLAP = 2**16  # A match may span lines, up to this many characters.
_FAULT = re.compile(rf"(?<![A-Za-z]){NOT_FINITE}(?![A-Za-z])|(?<!\*)\*{{2,30}}(?!\*)")
# Where a line may not read as the others do. They are apart, as a search for a fixed start is much faster.
_SIGNS = [re.compile(sign) for sign in ("nan", "inf(?!o)", r"\*\*", r"\.#", "=-", "\x1b")]
_BANNER = re.compile(r"\s*\*\D*|\s*\*+ *[A-Za-z].*")
_NUMBER = re.compile(NUMBER)
_NUMBERS_START = re.compile(r"(?:(?<![\w+-])[+-])?[\d.]*(?:(?<=[\d.])[eEdD][+-]?\d*)?$")
_COMMAS = re.compile(r"(?<![\d.,])(?:\d+,\d+|\d{1,3}(?:,\d{3})+(?:\.\d+)?)(?![.,]?\d)")
# As in SPICE's 4.7k and 4k7. K and T are left out, as they are far more often units.
_SCALE = re.compile(r"(?:(?i:meg)|[kMGunpf\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}]\d*|m)(?![\w/^*])")
_PUNCTUATED = re.compile(rf"""({NUMBER})[)\]}}"']*[.,;:]?""")
_AFTER_LABEL = re.compile(r"[ \t=:]*(\S*)")
_LAST_GAP = re.compile(r"(?:(?: |\\[st]|(?<!\\)\.)[*+?]*)+$")
_WORD = re.compile(r"[^\W\d_]")
_TOKEN = re.compile(r"\\.|\[\^?\]?(?:\\.|[^\]\\])*\]|\(\?#[^)]*\)|\(\?P<\w+>|\(\??", re.DOTALL)


class Regex:
    """A regular expression whose first group is a number.

    It is written for the numbers that its author has seen. Where a log has another in the same place, such as
    NaN or a negative one, passing over it would give an earlier iterate for the last. So that is a doubt.
    """

    def __init__(self, source: str) -> None:
        self._pattern = re.compile(source, re.MULTILINE)
        start = _first_group(source)
        before = source[:start].rpartition("(")[0]
        self._drops_sign = before.endswith("-")
        self._label = _label(before)
        self._latest: re.Match[str] | None = None  # The last match in the chunks so far.
        any_value = rf"[ \t]*(?:{_FAULT.pattern}|{NUMBER}(?:{_SCALE.pattern})?)"
        try:
            self._wider = re.compile(f"{source[:start]}{any_value}|{source[start:]}", re.MULTILINE)
        except re.error:  # The group is in a look-behind.
            self._wider = self._pattern

    def find(self, chunks: Iterable[str]) -> Iterator[Found]:
        """The text of each value, in text that comes in chunks of whole lines."""
        text, start = "", 0
        for chunk in chunks:
            new = len(text)
            text += chunk
            matches = list(self._pattern.finditer(text, start))
            found = [(match.start(1), self._whole(match)) for match in matches if match[1] is not None]
            if missed := self._bare_labels(text, start, new, matches) | self._missed(
                text, start, new, matches
            ):
                found = sorted([*found, *missed.items()], key=lambda pair: pair[0])
            yield from (value for _, value in found)
            self._latest = matches[-1] if matches else self._latest
            resume = max(len(text) - _OVERLAP, matches[-1].end() if matches else start)
            # One character stays before the next search, so that ^ keeps its meaning.
            start = min(resume, 1)
            text = text[resume - start :]

    def _whole(self, match: re.Match[str]) -> Found:
        """The group, if it is a whole number. Only an exponent is added, as few foresee Fortran's D."""
        text, (start, end) = match.string, match.span(1)
        value = match[1]
        if not value[-1:].isdigit() and (punctuated := _PUNCTUATED.fullmatch(value)):
            value, end = punctuated[1], start + punctuated.end(1)
        if text[start - 1 : start] in " =\t\n" and text[end : end + 1] in " \t\n":
            return [value]
        start, end = start + len(value) - len(value.lstrip()), start + len(value.rstrip())
        before = _NUMBERS_START.search(text, max(start - 40, 0), start)
        first = before.start() if before and (before[0].strip(".") and not self._drops_sign) else start
        around = _FAULT.match(text, first) or _NUMBER.match(text, first)
        if match.end() == end and (commas := _COMMAS.match(text, start + text.startswith("-", start))):
            around = commas if commas.end() > end else around
        # Fields that touch are no one number, and the regex may part them.
        if around is None or around.end() < end or re.match(r"\.\d", text[around.end() : around.end() + 2]):
            return [value]
        scale = _SCALE.match(text, around.end())
        if scale and not re.search(rf"\)(?:\\s|\W)*{scale[0]}(?![?*])", self._pattern.pattern):
            reason = f"{scale[0]!r} may scale the number. If it is a unit, write it after the group"
            return _doubt(reason, text, start)
        if first == start and re.fullmatch(r"\.?|[eEdDqQ]?[+-]\d+|[eEdDqQ]\d+", text[end : around.end()]):
            return [text[start : around.end()]]
        if first == start and text[end - 1 : end] in "eE":
            return [text[start : around.end()]]
        return _doubt(f"it catches only {value!r} of {text[first : around.end()]!r}", text, start)

    def _missed(self, text: str, start: int, new: int, matches: list[re.Match[str]]) -> dict[int, Doubt]:
        """The places, from `new` on, that would match if they held an ordinary number."""
        missed, starts = {}, {match.start() for match in matches}
        lower = text[new:].encode("ascii", "replace").lower().decode()
        odd_lines = {_line_at(text, new + at.start()) for sign in _SIGNS for at in sign.finditer(lower)}
        for wider in self._wider.finditer(text, start):
            if (wider.start() in starts and not odd_lines) or wider[1] is None or wider.end() <= new:
                continue
            own = _match_within(matches, *wider.span())
            if own and own.start(1) < wider.end(1):
                continue
            if _FAULT.search(wider[1]):
                is_missed = not _BANNER.fullmatch(text, *_line_at(text, wider.start(1)))
            else:  # With no word to go by, the form of the number is what the regex selects.
                context = text[wider.start() : wider.start(1)] + text[wider.end(1) : wider.end()]
                is_missed = own is None and _WORD.search(context) is not None
            if is_missed:
                place = own.end(1) if own else wider.start(1)
                missed[place] = _doubt(f"it does not match {wider[1].strip()!r}", text, wider.start(1))
        for low, high in odd_lines - {_line_at(text, place) for place in missed}:
            line = text[low:high]
            is_passed_over = not _match_within(matches, low, high) and not _BANNER.fullmatch(line)
            if is_passed_over and self._matches_mended(line):
                missed[low] = _doubt("it does not match a line in which a number has gone wrong", text, low)
        return missed

    def _bare_labels(self, text: str, start: int, new: int, matches: list[re.Match[str]]) -> dict[int, Doubt]:
        """The places, from `new` on, where the label of an earlier number has a word or nothing after it.

        Prose may hold the label too. So it takes two signs of three: the line begins as that of the number
        does, the label ends in = or :, and what follows tells of a failure.
        """
        bare, starts = {}, {match.start() for match in matches}
        for label in self._label.finditer(text, start) if self._label else ():
            if label.start() in starts or label.end() <= new or _match_within(matches, *label.span()):
                continue
            above = bisect.bisect_left(matches, label.start(), key=lambda match: match.start())
            earlier = matches[above - 1] if above else self._latest
            after = _AFTER_LABEL.match(text, label.end())
            if not (after and earlier and is_value((earlier[1] or "").strip())):
                continue
            word = COLOUR.sub("", after[1])
            if is_value(word):
                continue
            lead = _lead(text, after.start(1))
            is_alike = lead == _lead(earlier.string, earlier.start(1))
            has_failed = says_failed(word.strip(".,;!()")) if word else is_alike
            if sum([is_alike, lead.endswith(("=", ":")), has_failed]) >= 2:
                bare[after.start(1)] = _doubt("no number follows its label", text, after.start(1))
        return bare

    def _matches_mended(self, line: str) -> bool:
        """Whether the line would match with numbers for its faults, no colours, or a space before a sign."""
        spaced = COLOUR.sub("", line).replace("=-", "= -")
        if spaced != line and self._wider.search(spaced):
            return True
        parts = _FAULT.split(line)
        tidy = [part.rstrip(" ") for part in parts[:-1]] + parts[-1:]
        return len(parts) > 1 and any(
            self._wider.search(number.join(parts) + "\n")
            or self._wider.search(f" {number}".join(tidy) + "\n")
            for number in ("1", "1.0", "1.0E+00", "1.0e+00")
        )


def _first_group(source: str) -> int:
    """Where the content of the first group begins."""
    opens = (token for token in _TOKEN.finditer(source) if token[0] == "(" or token[0].startswith("(?P<"))
    return next(opens).end()


def _label(before: str) -> re.Pattern[str] | None:
    """What finds the label, from the source `before` the group. Without a word, there is none."""
    if _WORD.search(_TOKEN.sub("", re.sub(r"\(\?\w+\)", "", before))):
        for closing in ("", ")", "))"):
            with contextlib.suppress(re.error):
                return re.compile(_LAST_GAP.sub("", before) + closing, re.MULTILINE)
    return None


def _lead(text: str, place: int) -> str:
    """The wording of a line up to a place, or of the end of that if it is long."""
    return wording(text[max(place - 200, 0) : place].rpartition("\n")[2])


def _match_within(matches: list[re.Match[str]], low: int, high: int) -> re.Match[str] | None:
    after = bisect.bisect_right(matches, low, key=lambda match: match.end())
    return matches[after] if after < len(matches) and matches[after].start() < high else None


def _line_at(text: str, place: int) -> tuple[int, int]:
    end = text.find("\n", place)
    return text.rfind("\n", 0, place) + 1, len(text) if end < 0 else end


def _doubt(reason: str, text: str, place: int) -> Doubt:
    low, high = _line_at(text, place)
    return Doubt(f"{reason}\n    line: {text[low:high][:400]}")
