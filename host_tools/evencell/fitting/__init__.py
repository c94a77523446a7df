"""Makes a cell file from measured logs, and replays logs through the firmware's estimator."""
