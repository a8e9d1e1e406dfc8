"""Counts in the words that users read."""


def count(number: int, noun: str) -> str:
    """Return the number with its noun, as in "1 image" and "1,200 images"."""
    return f"{number:,} {agreeing(number, noun, noun + 's')}"


def agreeing(number: int, singular: str, plural: str) -> str:
    """Return the form of a word or phrase that agrees with the number."""
    return singular if number == 1 else plural
