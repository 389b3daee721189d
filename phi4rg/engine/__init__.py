"""The engine turns a `Plan` into a stream of blocks on the devices. It knows no files or settings.

A block is a run of consecutive configurations that one device handles in one call. A
configuration's random numbers depend on its index alone, so neither n, nor the number of devices,
nor a restart changes what is computed for it.
"""
