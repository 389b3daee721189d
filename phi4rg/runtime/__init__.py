"""What every stage shares: the job, hosts, resuming, recording, prerequisites and faults."""
