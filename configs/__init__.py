"""TOML presets and the typed settings they are validated into."""
