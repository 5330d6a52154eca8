"""The links to a rig: UDP, TCP, MQTT and an NI RIO."""
