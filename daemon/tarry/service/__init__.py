"""The shell around the engine: MQTT, the clock, signals and the embedded broker."""
