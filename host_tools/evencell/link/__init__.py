"""Talking to a running board: serial port, client, telemetry log, settings backup and dashboard."""
