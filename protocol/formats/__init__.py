"""Read what other programs and people write: EXIF, XMP, and files of positions and ground control."""
