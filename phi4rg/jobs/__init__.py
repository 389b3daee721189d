"""A stage at work in its folder: locking and resuming it, recording levels, reporting faults."""
