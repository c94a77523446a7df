"""TOML that would cost much time or memory is refused before it is parsed, and no other."""

from pathlib import Path

import pytest

from evencell.config import tomlfile, tomllimits
from evencell.errors import InputError

DOTTED = ".".join(["a"] * 30_000)
EXCESSES = {
    "dotted key": (f"{DOTTED} = 1", "parts in a dotted key; the limit is 8"),
    "key without a value": (DOTTED, "parts in a dotted key"),
    "quoted parts": (" . ".join(['"="', "'#'"] * 5) + " = 1", "parts in a dotted key"),
    "header": (f"[{DOTTED}]", "parts in a dotted key"),
    "header of a list": (f"[[{DOTTED}]]", "parts in a dotted key"),
    "inline key": (f"x = [1, {{b = 2, {DOTTED} = 1}}]", "parts in a dotted key"),
    "key after text": (f'x = {{b = """\\""""", c = \'\\\', {DOTTED} = 1}}', "parts in a dotted key"),
    "lists": ("x = " + "[" * 5000, "lists or tables inside each other; the limit is 8"),
    "tables": ("x = " + "{a = " * 5000, "lists or tables inside each other"),
    "hex": ("x = 0x" + "f" * 5000, "characters in a number or a key; the limit is 200"),
    "binary": ("x = [0b" + "1_" * 5000 + "1]", "characters in a number"),
    "decimal": ("x = -" + "9" * 5000, "characters in a number"),
    "text": ("x = '" + "a" * 100_000 + "'", "characters in quotes; the limit is 100,000"),
    "keys": ("x = {" + ", ".join(f"k{n} = 1" for n in range(10_000)) + "}", "different keys"),
}


def read(tmp_path, text):
    (tmp_path / "pack.toml").write_text(text)
    return tomlfile.read(tmp_path / "pack.toml").data


@pytest.mark.parametrize("kind", EXCESSES)
def test_a_refusal_names_the_file_the_line_and_the_limit(tmp_path, kind):
    line, cause = EXCESSES[kind]
    with pytest.raises(InputError, match=f"pack.toml: line 3: too many {cause}"):
        read(tmp_path, f"# Jo's pack\ncells = 4\n{line}\n")


def test_comments_and_text_may_hold_anything(tmp_path):
    noise = "[{" * 20 + "a." * 20 + "9" * 300
    data = read(tmp_path, f"# {noise}\na = '{noise}'\nb = \"\\\"{noise}\"\nc = '''\n'{noise}\n'''\n")
    assert data == {"a": noise, "b": f'"{noise}', "c": f"'{noise}\n"}


def test_events_repeat_their_keys_and_count_only_towards_the_total(tmp_path, monkeypatch):
    monkeypatch.setattr(tomllimits, "MOST_KEYS", 3)
    monkeypatch.setattr(tomllimits, "MOST_ITEMS", 500)
    event = "[[event]]\nat_s = 1.5\ncurrent_a = -2\n"
    assert len(read(tmp_path, event * 100)["event"]) == 100
    with pytest.raises(InputError, match="line 301: too many keys and values; the limit is 500"):
        read(tmp_path, event * 101)


def test_a_file_of_empty_lines_is_refused(tmp_path):
    with pytest.raises(InputError, match="line 1000001: too many lines"):
        read(tmp_path, "\n" * 1_000_001)


def test_a_device_without_an_end_is_read_only_up_to_the_limit():
    with pytest.raises(InputError, match="larger than 16 MiB"):
        tomlfile.read(Path("/dev/zero"))


def test_a_key_that_reads_like_a_place_does_not_mislead_the_message(tmp_path):
    with pytest.raises(InputError, match=r"twice \(at line 2"):
        read(tmp_path, '["at line 99, column 1"]\n' * 2)


@pytest.mark.parametrize(
    "words",
    [
        "sim passive-16s --set duration_s=0x" + "f" * 5000,
        "sim passive-16s --set duration_s=" + "[" * 5000,
        f"sim passive-16s --set board.{DOTTED}=1",
        "sim passive-16s --set event[" + "9" * 5000 + "].at_s=1",
        f"sweep passive-16s duration_s=1,{{{DOTTED}=1}}",
    ],
    ids=["number", "lists", "key", "place", "sweep"],
)
def test_the_command_line_has_the_same_limits(command, words):
    assert "; the limit is" in command(words, 2)


@pytest.mark.parametrize("name", ["a.b.c.d.e.f.g.h.i.j.toml", "~nobody-here/p.toml", "x/" + "y" * 300])
def test_an_odd_file_name_is_still_only_a_file_that_is_not_there(command, name):
    assert f"no profile '{name}'" in command(f"sim passive-16s --set profile={name}", 2)
