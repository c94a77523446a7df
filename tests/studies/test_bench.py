"""`evencell bench` does its sums. The figures themselves are benchmarks, and no test's business."""

import json

import pytest

from evencell import cli
from evencell.studies.bench import host, report
from evencell.targets import micropython


@pytest.mark.slow
@pytest.mark.xdist_group("builds")  # which are cached in a process
def test_without_an_image_it_runs_the_rest_and_says_what_is_missing(monkeypatch, capsys, tmp_path):
    monkeypatch.delenv("PICO_UF2", raising=False)
    out = tmp_path / "new" / "bench.json"
    assert cli.main(["bench", "--out", str(out), "--only", "rp2040", "builds"]) == 0
    assert "PICO_UF2" in capsys.readouterr().out
    results = json.loads(out.read_text())
    assert results["rp2040"] == {}

    assert (
        cli.main(["build", "--board", "pico", "--profile", "flyback-3s", "--out", str(tmp_path / "fs")]) == 0
    )
    on_disk = sum(path.stat().st_size for path in (tmp_path / "fs").rglob("*") if path.is_file())
    assert results["builds"]["flyback-3s"]["pico"]["bytes"] == on_disk


@pytest.mark.parametrize(
    ("leak", "least", "most"), [("pass", -2000, 2000), ("kept.append([0] * 32)", 30_000, 1e6)]
)
def test_the_soak_crosses_the_wrap_and_sees_a_leak(leak, least, most, monkeypatch):
    if micropython.missing():
        pytest.skip(micropython.missing())
    main = "kept = []" + host._MAIN.replace("    ticks += 1\n", f"    ticks += 1\n    {leak}\n")
    monkeypatch.setattr(host, "_MAIN", main)
    monkeypatch.setattr(host, "HEAP_CAP_KIB", 512)
    result = host.soak(30, lambda _: None)
    assert result["crossed_tick_wrap"]
    assert least <= result["growth_bytes"] <= most


def test_a_missed_target_is_shown_as_missed(capsys):
    run = dict.fromkeys(report._ROWS, 1) | {"cpu_pct": 7.5}
    report.show({"rp2040": {"12": run}, "missing": []})
    shown = capsys.readouterr().out
    assert "7.5 > 7" in shown and "1 <= 2" in shown


@pytest.mark.parametrize(
    "option", [["--hours", "nan"], ["--cells", "193"], ["--seconds", "0"], ["--out", "."]]
)
def test_a_bad_option_is_named(option, capsys):
    assert cli.main(["bench", *option]) == 2
    assert option[0] in capsys.readouterr().err
