"""The physics of the pack and its power stage, and the monitor chip."""
