"""Between the settings in use and those that are stored: the user's own choices. Loaded only while needed."""

from micropython import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from bms.settings import Settings


def _key(name: str, settings: Settings, topology: str) -> str:
    """A circuit's own are kept apart: one circuit's dead time could destroy another."""
    return topology + "." + name if name in [row[0] for row in settings.own_rows] else name


def _ours(stored: dict[str, int], settings: Settings, topology: str) -> list[str]:
    """The names of the stored settings that this profile has."""
    names = [key.split(".")[-1] for key in stored]
    return [name for name in names if settings.has(name) and _key(name, settings, topology) in stored]


def chosen(stored: dict[str, int], settings: Settings, topology: str) -> dict[str, int]:
    """By their names in this profile."""
    return {name: stored[_key(name, settings, topology)] for name in _ours(stored, settings, topology)}


def updated(stored: dict[str, int], changed: set[str], settings: Settings, topology: str) -> dict[str, int]:
    """What to store now. Values that were corrected at boot give way to those in use."""
    values = dict(stored)
    for name in changed.union(_ours(stored, settings, topology)):
        values[_key(name, settings, topology)] = getattr(settings, name)
    return values
