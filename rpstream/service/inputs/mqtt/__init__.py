"""Rows from an MQTT broker."""
