"""Watched tones, alarms and availability on an MQTT broker."""
