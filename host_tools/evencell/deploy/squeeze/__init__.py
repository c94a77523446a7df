"""Rewrites the firmware for a board that has no room for it as it is. docs/small-boards.md has the steps.

Only the builder imports this package, and a board with room uses none of it.
"""

from evencell.deploy.squeeze.archive import packed_build as packed
from evencell.deploy.squeeze.hazards import Misfit
from evencell.deploy.squeeze.heap import code_bytes
from evencell.deploy.squeeze.legend import Legend
from evencell.deploy.squeeze.rewrite import is_rewritten, rewritten

__all__ = ["Legend", "Misfit", "code_bytes", "is_rewritten", "packed", "rewritten"]
