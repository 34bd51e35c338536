"""Runs that stream to a folder, and go on from it after a kill."""
