"""One sample at a time, as it arrives: from Python, or as C."""
