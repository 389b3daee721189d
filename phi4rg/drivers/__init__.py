"""Host loops that feed the jitted pieces to every local device, a block at a time.

They know nothing of files or configuration. A block is a fixed run of configurations that one
device handles in one call. Its size depends on the lattice alone, so that neither n, nor the
number of devices, nor a restart changes what is computed for a configuration.
"""
