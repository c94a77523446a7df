"""Overrides of a TOML file's values, by the names that its messages use: `event[2].at_s`."""

import copy
import re
import tomllib
from collections.abc import Iterable, Mapping
from typing import Any

from evencell.config import tomlfile, tomllimits
from evencell.errors import InputError

_KEY = re.compile(r"[A-Za-z_]\w*(\.\w+|\[\d+\])*")


def apply(file: tomlfile.Table, changes: Mapping[str, Any]) -> tomlfile.Table:
    """A copy with these values. Places in a list count from 1, and None takes a value out."""
    if not isinstance(changes, Mapping):
        raise InputError(f'changes must be a dict, such as {{"duration_s": 60}}, not {changes!r}')
    values = {key: tomlfile.plain(value) for key, value in changes.items()}
    origin = f"{file.origin} with {', '.join(f'{key}={value}' for key, value in values.items())}"
    changed = tomlfile.Table(copy.deepcopy(file.data), file.path, origin=origin)
    for key, value in values.items():
        try:
            _put(changed.data, key, value)
        except (LookupError, tomllimits.LimitError) as error:
            changed.fail(key, error.args[0])
    return changed


def _put(holder: Any, key: str, value: Any) -> None:
    if not (isinstance(key, str) and _KEY.fullmatch(key)):
        raise LookupError("not a key; write one as duration_s, settings.frequency_hz or event[1].current_a")
    parts = re.findall(r"\w+", key)
    tomllimits.check_key(parts)
    for depth, part in enumerate(parts):
        place = _place(holder, part, parts[depth - 1])
        if depth + 1 < len(parts):
            if isinstance(holder, dict):
                holder.setdefault(place, [] if parts[depth + 1].isdecimal() else {})
            holder = holder[place]
        elif value is not None:
            holder[place] = value
        elif isinstance(holder, list) or place in holder:
            del holder[place]


def _place(holder: Any, part: str, name: str) -> Any:
    """The index of `part` in the table or list `name`. A list grows by one to give it."""
    if isinstance(holder, dict):
        return part
    if not isinstance(holder, list):
        raise LookupError(f"{name} is one value, and has no parts")
    if not part.isdecimal():
        raise LookupError(f"{name} is a list; say which, as in {name}[1].{part}")
    if not 1 <= int(part) <= len(holder) + 1:
        raise LookupError(f"{name} has {len(holder)} in its list, counted from 1")
    if int(part) > len(holder):
        holder.append({})
    return int(part) - 1


def single(words: Iterable[str]) -> dict[str, Any]:
    """From a command line's KEY=VALUE. A value is TOML, or else plain text."""
    return {key: _value(key, text) for key, text in _split(words).items()}


def listed(words: Iterable[str]) -> dict[str, list[Any]]:
    """From a command line's KEY=V1,V2,..."""
    found = {}
    for key, text in _split(words).items():
        values = _value(key, f"[{text}]")
        found[key] = values if isinstance(values, list) else [_value(key, each) for each in text.split(",")]
    return found


def _split(words: Iterable[str]) -> dict[str, str]:
    found: dict[str, str] = {}
    for word in words:
        key, _, text = (part.strip() for part in word.partition("="))
        if not (key and text):
            raise InputError(f"'{word}' is not KEY=VALUE, such as settings.frequency_hz=10000")
        if key in found:
            raise InputError(f"{key} is given twice")
        found[key] = text
    return found


def _value(key: str, text: str) -> Any:
    line = "value = " + re.sub(r"(?<![\w.])\.(?=\d)", "0.", text)
    try:
        tomllimits.check(line)
        return tomllib.loads(line)["value"]
    except tomllimits.LimitError as error:
        raise InputError(f"{key}: {error}") from None
    except ValueError:
        return text.strip()
