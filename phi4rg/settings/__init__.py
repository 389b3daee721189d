"""From a configuration to a checked request. Nothing here compiles, or imports the flow."""
