"""A package, so that the board under test is let go as soon as these tests end."""
