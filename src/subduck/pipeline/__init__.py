"""The steps of a fit: profile, pilot, scan and solve."""
