"""Turn image files into pixels."""
