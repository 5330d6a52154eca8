"""The thin adapter to an MQTT broker, shared by the node and the orchestrator."""
