"""What users describe in TOML: boards, profiles, cells and topologies."""
