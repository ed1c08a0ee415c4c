"""The gateway's MQTT connection, and the broker that it can run itself."""
