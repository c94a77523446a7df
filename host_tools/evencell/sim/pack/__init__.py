"""The physics of the pack and its power stage, and what measures them."""
