"""Arrays in, arrays out: lenses, estimators and adjustment. Nothing here knows of a map, a socket or an option."""
