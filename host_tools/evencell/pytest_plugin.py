"""Fixtures for testing against evencell; docs/python.md describes them.

Pytest loads this wherever evencell is installed. So every name starts with `evencell`, and the rest of the
package is imported only inside a fixture.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import pytest

import evencell

if TYPE_CHECKING:
    from evencell.sim.scenario import Source

_VIRTUAL_TIMEOUT_S = 15  # a virtual board is as slow as its computer is busy


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.getgroup("evencell").addoption(
        "--evencell-port",
        metavar="PORT",
        help="give evencell_board the board on this serial port instead of a virtual one",
    )


def pytest_report_header(config: pytest.Config) -> list[str]:
    """Pytest chooses its root folder before it knows this option, and so takes a separate PORT for a test."""
    port = config.getoption("evencell_port")
    if port in config.invocation_params.args and not config.inipath:
        return [f"evencell: if the rootdir above is not your project's, write --evencell-port={port}"]
    return []


@pytest.fixture
def evencell_scenario() -> Source:
    """The pack of evencell_bench and of the virtual board. Override or parametrize it with your own."""
    return "half-bridge-4s"


@pytest.fixture
def evencell_speed() -> float:
    """How many times faster than real time the virtual board may run. Override it to change that."""
    return 10


@pytest.fixture
def evencell_make_bench() -> Iterator[Callable[..., evencell.Bench]]:
    """Makes benches as evencell.Bench does. The test fails if the firmware crashes or does damage."""
    benches: list[evencell.Bench] = []
    with ExitStack() as stack:

        def make(*args: Any, **options: Any) -> evencell.Bench:
            __tracebackhide__ = True
            benches.append(stack.enter_context(evencell.Bench(*args, **options)))
            return benches[-1]

        yield make
    _judge([failure for bench in benches for failure in bench.failures])


@pytest.fixture
def evencell_bench(
    evencell_make_bench: Callable[..., evencell.Bench], evencell_scenario: Source
) -> evencell.Bench:
    """The firmware on evencell_scenario's pack, at time 0. Time moves only when the test says so."""
    return evencell_make_bench(evencell_scenario)


@pytest.fixture
def evencell_pack(
    pytestconfig: pytest.Config, evencell_scenario: Source, evencell_speed: float
) -> Iterator[evencell.VirtualBoard]:
    """The simulated pack behind evencell_board, to change and to inject faults. Skips on a real board."""
    if port := pytestconfig.getoption("evencell_port"):
        pytest.skip(f"this test needs a simulated pack (evencell_pack), and the board on {port} is real")
    with evencell.VirtualBoard(evencell_scenario, speed=evencell_speed) as virtual:
        virtual.run(max(-virtual.time_s, 0))  # by time 0 the firmware has measured the pack
        yield virtual
        failures = virtual.failures
    _judge(failures)


@pytest.fixture
def evencell_port(request: pytest.FixtureRequest) -> str:
    """The serial port of the board under test: --evencell-port, or a new virtual board's."""
    return request.config.getoption("evencell_port") or request.getfixturevalue("evencell_pack").port


@pytest.fixture
def evencell_board(request: pytest.FixtureRequest, evencell_port: str) -> Iterator[evencell.Connection]:
    """A client connected to the board under test."""
    as_usual = request.config.getoption("evencell_port") or os.environ.get("EVENCELL_TIMEOUT_S")
    try:
        board = evencell.connect(evencell_port, None if as_usual else _VIRTUAL_TIMEOUT_S)
    except evencell.EvencellError as error:
        raise pytest.fail.Exception(str(error), pytrace=False) from None
    with board:
        yield board


def _judge(failures: list[str]) -> None:
    if failures:
        heading = "the firmware crashed, or would have damaged real hardware:"
        pytest.fail("\n".join([heading, *failures]), pytrace=False)
