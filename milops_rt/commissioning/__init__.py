"""Writing a first configuration, and checking one."""
