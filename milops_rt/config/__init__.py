"""The TOML configuration: its schema, and loading it with clear errors."""
