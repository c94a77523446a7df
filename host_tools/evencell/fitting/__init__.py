"""Makes a cell file from measured logs."""
