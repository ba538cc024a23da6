"""Saved fits and plans. docs/saved-files.md describes the format."""
