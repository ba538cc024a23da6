"""A finished fit: inference, summaries, predictions, plots and storage."""
