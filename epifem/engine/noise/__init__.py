"""Random sources. Each kind lives in its own file and follows `source.Source`."""
