"""Arrays in, arrays out: lens models, estimators and adjustment. Nothing here knows of a map or a socket."""
