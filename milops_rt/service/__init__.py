"""The daemon: MQTT, the clock, HTTP and metrics around the controller."""
