"""Map hundreds of short cuts from the sets with truth, to count how often initialisation goes wrong."""
