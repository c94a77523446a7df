"""Finds TOML that would cost the parser, or the checks after it, much time, memory or stack.

tomllib has no limits of its own: a dotted key costs it the square of its parts, each new table a kilobyte,
and each level of nesting a recursion. So the text is skimmed first, in one pass that builds no values.
"""

import re

MOST_LINES = 1_000_000
MOST_ITEMS = 1_000_000  # values, lists, tables and parts of keys
MOST_KEYS = 10_000  # different ones; those of each [[event]] are the same
MOST_LEVELS = 8  # parts of a dotted key, and brackets inside each other
LONGEST_WORD = 200  # so that a whole number in any base still fits a float
LONGEST_TEXT = 100_000

# A text that is not closed runs as far as it can, so that nothing is searched twice.
_PART = re.compile(
    r"""
      "{3} (?: [^"\\]++ | \\. | "(?!"") )*+ "{0,5}
    | '{3} (?: [^']++ | '(?!'') )*+ '{0,5}
    | " (?: [^"\\\n]++ | \\. )*+ "?
    | ' [^'\n]*+ '?
    | [A-Za-z0-9_:+-]++
    """,
    re.VERBOSE | re.DOTALL,
)
_TOKEN = re.compile(
    rf"""
    [\s,]*+
    (?:
          (?P<name> (?:{_PART.pattern}) (?: [ \t]*+ \. [ \t]*+ (?:{_PART.pattern}) ){{0,{MOST_LEVELS}}} )
          (?P<assigned> [ \t]*+ = )?
        | (?P<opening> [\[{{] )
        | (?P<closing> [\]}}] )
        | \# [^\n]*+
    )
    """,
    re.VERBOSE | re.DOTALL,
)


class LimitError(Exception):
    def __init__(self, what: str, limit: int, line: int = 1) -> None:
        super().__init__(f"too many {what}; the limit is {limit:,}")
        self.line = line


def check(text: str) -> None:
    """Raises LimitError. It stops at anything that cannot be TOML, where the parser will stop and say why."""
    opened: list[str] = []  # "list", "table" or "header" for each bracket
    keys: set[tuple[str, str]] = set()
    header, items, position, assigned = "", 0, 0, False
    if text.count("\n", 0, -1) >= MOST_LINES:
        raise LimitError("lines", MOST_LINES, MOST_LINES + 1)
    try:
        while token := _TOKEN.match(text, position):
            position = token.end()
            name, assigns, opening, closing = token.groups()
            is_value = assigned or opened[-1:] == ["list"]
            assigned = bool(assigns)
            if name and is_value:
                _check_length(name)
            elif name:
                parts = _PART.findall(name)
                check_key(parts)
                items += len(parts) - 1
                header = name if opened[-1:] == ["header"] else header
                keys.add((header, name))
                if len(keys) > MOST_KEYS:
                    raise LimitError("different keys", MOST_KEYS)
            elif opening:
                opened.append("table" if opening == "{" else "list" if is_value else "header")
                header = "" if opened[-1] == "header" else header
                if len(opened) > MOST_LEVELS:
                    raise LimitError("lists or tables inside each other", MOST_LEVELS)
            elif closing and (not opened or (opened.pop() == "header" and not header)):
                return
            if name or (opening and opened[-1] != "header"):
                items += 1
            if items > MOST_ITEMS:
                raise LimitError("keys and values", MOST_ITEMS)
    except LimitError as error:
        error.line = text.count("\n", 0, position) + 1
        raise


def check_key(parts: list[str]) -> None:
    if len(parts) > MOST_LEVELS:
        raise LimitError("parts in a dotted key", MOST_LEVELS)
    for part in parts:
        _check_length(part)


def _check_length(word: str) -> None:
    if word[0] in "\"'":
        if len(word) > LONGEST_TEXT:
            raise LimitError("characters in quotes", LONGEST_TEXT)
    elif len(word) > LONGEST_WORD:
        raise LimitError("characters in a number or a key", LONGEST_WORD)
