"""What reads a stored map without its lock: exports, status, localisation, the verdict, checks and backups."""
