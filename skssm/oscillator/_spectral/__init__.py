"""The fit in the spectrum: oscillators on an aperiodic background, by Whittle's likelihood."""
