"""The way to the node: over MQTT or in this process, with what can go wrong on it."""
