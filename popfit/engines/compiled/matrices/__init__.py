"""Matrix recursions as machine code. engines/lanes.py says how one is written."""
