"""The paper's fit: oscillators in white noise, by the exact likelihood of each order."""
