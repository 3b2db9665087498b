"""The daemon spread over nodes: one coordinator, a group of scanners, a group of workers."""
