"""A file that was pasted from a web page or a word processor looks right, but is not TOML."""

import pytest

from evencell.config import tomlfile
from evencell.errors import InputError


def read(tmp_path, line, encoding="utf-8"):
    text = f'# the maker\u2019s \u201cown\u201d\u00a0cells\n{line}\nlast = "one"\n'
    (tmp_path / "pack.toml").write_text(text, encoding=encoding)
    return tomlfile.read(tmp_path / "pack.toml")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("cells\u00a0= 4", "column 6 has a no-break space"),
        ("cells =\u00a04", "column 8 has a no-break space"),
        ("cells = 4\u00a0# four", "column 10 has a no-break space"),
        ("\u00a0\u00a0cells = 4", "column 1 has a no-break space"),
        ("mah = 2\u202f900", "column 8 has a narrow no-break space"),
        ("cell = \u201clg-hg2\u201d", "column 8 has a curly quote"),
        ('cell = "lg-hg2\u201d', "column 15 has a curly quote"),
        ("cell = 'lg-hg2\u2019", "column 15 has a curly quote"),
        ("cell = 'lg-hg2\u2019\nboard = 'pico'", "column 15 has a curly quote"),
        ("current_a = \u22122", "column 13 has a minus sign .*'-'"),
        ("current_a = \u20132", "column 13 has an en dash"),
        ("cel\u200bls = 4", "column 4 has an invisible zero width space"),
    ],
)
def test_a_character_that_only_looks_right_is_named(tmp_path, line, cause):
    with pytest.raises(InputError, match=f"not valid TOML: line 2, {cause}"):
        read(tmp_path, line)


def test_it_is_named_in_a_windows_code_page_too(tmp_path):
    with pytest.raises(InputError, match="line 2, column 8 has a no-break space"):
        read(tmp_path, "cells =\u00a04", "cp1252")


def test_it_is_not_blamed_where_it_is_allowed(tmp_path):
    assert read(tmp_path, 'name = "Jo\u2019s\u00a0pack"').text("name") == "Jo\u2019s\u00a0pack"
    with pytest.raises(InputError, match=r"not valid TOML: Invalid value \(at line 2"):
        read(tmp_path, "cells = four  # \u201cfour\u201d")


def test_it_is_named_inside_a_word_that_is_then_unknown(tmp_path):
    with pytest.raises(InputError, match=r"port: unknown value .* no-break space"):
        read(tmp_path, 'port = "rp2\u00a0"').text("port", choices=["rp2", "stm32"])
