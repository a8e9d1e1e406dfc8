"""One module per extractor, each with a function `detect` (see `extraction.Extractor`)."""
