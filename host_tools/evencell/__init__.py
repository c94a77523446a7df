"""Host tools for the evencell battery-management firmware."""

from evencell import _moved

_moved.install()
